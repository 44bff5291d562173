from stanchion.architecture import assert_architecture


def test_imports_keep_to_the_layers():
    assert_architecture(__file__)
