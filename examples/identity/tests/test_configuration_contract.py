"""What every source of configuration does, and how each can be wrong."""

from pathlib import Path

import pytest

from identity import contracts
from identity.adapters.environment import Environment
from identity.adapters.toml import TomlFile
from identity.domain import Invalid, Settings, SettingsFile
from identity.ports import Configuration
from stanchion.testing import contract
from tests.support import BILLING, LEDGER, STRANGER

FILE = Path("settings.toml")
REQUIRED = f'id = "{LEDGER}"\npeers = ["{BILLING}", "{STRANGER}"]\n'
SETTINGS = Settings.of(
    LEDGER, BILLING, STRANGER, certificates="certs", poll_seconds=2.5, host="::1", port=8443
)


@pytest.fixture(autouse=True)
def file(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    FILE.write_text(REQUIRED + 'certificates="certs"\npoll_seconds=2.5\nhost="::1"\nport=8443')


@pytest.fixture(autouse=True)
def environment(monkeypatch):
    monkeypatch.setenv("IDENTITY_ID", LEDGER)
    monkeypatch.setenv("IDENTITY_PEERS", f"{BILLING}, {STRANGER}")
    monkeypatch.setenv("IDENTITY_CERTIFICATES", "certs")
    monkeypatch.setenv("IDENTITY_POLL_SECONDS", "2.5")
    monkeypatch.setenv("IDENTITY_HOST", "::1")
    monkeypatch.setenv("IDENTITY_PORT", "8443")


@contract(
    Configuration, packages="identity.adapters", instances={Settings: SETTINGS, SettingsFile: FILE}
)
def test_it_gives_what_was_set_with_ids_parsed(configuration):
    contracts.gives_what_was_set(configuration, SETTINGS)


@pytest.mark.parametrize(
    ("name", "value", "cause"),
    [
        ("IDENTITY_PEERS", " ", "IDENTITY_PEERS is not set"),
        ("IDENTITY_ID", "ledger", "'ledger' is not a SPIFFE ID"),
        ("IDENTITY_POLL_SECONDS", "soon", "IDENTITY_POLL_SECONDS"),
        ("IDENTITY_POLL_SECONDS", "0", "IDENTITY_POLL_SECONDS"),
        ("IDENTITY_HOST", "localhost/path", "IDENTITY_HOST"),
        ("IDENTITY_PORT", "65536", "IDENTITY_PORT"),
    ],
)
def test_a_bad_variable_is_explained(monkeypatch, name, value, cause):
    monkeypatch.setenv(name, value)
    with pytest.raises(Invalid, match=cause):
        Environment().settings()


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        (None, "No such file"),
        ("id = ", "Invalid value"),
        (f'id = "{LEDGER}"', "peers is not set"),
        (f'id = "{LEDGER}"\npeers = "{BILLING}"', "peers is a list of strings"),
        (f'id = "{LEDGER}"\npeers = [1]', "peers is a list of strings"),
        (REQUIRED + "prot = 1", "'prot' is not one of id, peers"),
        (REQUIRED + "port = true", "port is a whole number"),
        (REQUIRED + 'host = "localhost:80"', "'localhost:80' is no IP address or host name"),
    ],
)
def test_a_bad_file_is_explained(text, cause):
    FILE.unlink() if text is None else FILE.write_text(text)
    with pytest.raises(Invalid, match=f"cannot use settings.toml: {cause}"):
        TomlFile(FILE).settings()


@pytest.mark.parametrize("newline", ["\n", "\r\n", "\r"])
def test_a_byte_order_mark_is_read(newline):
    FILE.write_text(FILE.read_text(), encoding="utf-8-sig", newline=newline)
    assert TomlFile(FILE).settings() == SETTINGS


@pytest.mark.parametrize("encoding", ["utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"])
def test_another_encoding_is_told_to_be_saved_as_utf8(encoding):
    FILE.write_text(REQUIRED + "# café", encoding=encoding)
    with pytest.raises(Invalid, match="save it as UTF-8"):
        TomlFile(FILE).settings()


def test_a_folder_is_found_from_the_file(tmp_path):
    assert TomlFile(tmp_path / FILE).settings().certificates == tmp_path / "certs"
