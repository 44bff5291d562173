import pytest

from tests.cli.projects import SHOP, refusal, run, write

KEYS = """
    T = TypeVar("T")
    class User: ...
    class Repo(Generic[T]): ...
    class Hook(Protocol): ...
    class Pool: ...
    Url = NewType("Url", str)

    @factory
    def users() -> Repo[User]: ...
    @factory
    def ages() -> dict[str, int]: ...
    @factory
    def url() -> Url: ...
    @factory(name="replica")
    def replica() -> Pool: ...
    @adapter.for_(Hook, multi=True)
    class Audit: ...
    @service
    class Config: ...
"""


@pytest.fixture(autouse=True)
def shop(in_a_folder_of_its_own):
    write("shop/orders.py", SHOP)
    write("shop/keys.py", KEYS)
    write("shop/other.py", "\n@service(scope=Scope.FACTORY)\nclass Config: ...")


def test_the_tree():
    result = run("explain", "shop", "Orders", "-p", "production")
    assert result.exit_code == 0
    assert result.stdout == "Orders (request)\n└── Mail -> Smtp (singleton, profile PRODUCTION)\n"


def test_the_tree_is_plain_where_lines_cannot_be_encoded():
    assert "\n`-- Mail -> Smtp" in run("explain", "shop", "Orders", charset="cp1252").stdout


@pytest.mark.parametrize(
    ("key", "beginning"),
    [
        ("Repo[User]", "Repo[User] -> users()"),
        ("dict[str,int]", "dict[str, int] -> ages()"),
        ("Url", "Url -> url()"),
        ("list[Hook]", "list[Hook] (1 adapter)"),
        ("Hook", "list[Hook] (1 adapter)"),
        ("Pool --name replica", "Pool named 'replica' -> replica()"),
        ("shop.keys.Config", "Config (singleton)"),
        ("other.Config", "Config (factory)"),
    ],
)
def test_keys_are_spelled_as_in_hints(key, beginning):
    assert run("explain", "shop", *key.split()).stdout.startswith(beginning)


@pytest.mark.parametrize(
    ("key", "message"),
    [
        ("orders", "Nothing is bound to 'orders' in profile production. Did you mean 'Orders'?"),
        ("Repo[Usr]", "Did you mean 'Repo[User]'?"),
        ("shop.key.Config", "Did you mean 'shop.keys.Config'?"),
        ("Config", "'Config' could be shop.keys.Config or shop.other.Config."),
        ("Smtp", "It is an adapter: ask for its port, Mail."),
        ("Pool", "Its names, for --name: replica."),
        ("Pool --name replic", "Did you mean 'replica'?"),
        ("Orders --name x", "Leave out --name."),
    ],
)
def test_a_key_that_is_not_found_gets_one_line(key, message):
    assert message in refusal("explain", "shop", *key.split())
