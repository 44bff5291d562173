import html
import io
import re
import shutil
import subprocess
from collections.abc import AsyncIterator
from typing import Annotated, Generic, Protocol, TypeVar
from xml.etree import ElementTree

import pytest

from stanchion import (
    Container,
    Named,
    Profile,
    Provider,
    Scope,
    ServiceNotFoundError,
    Supplied,
    adapter,
    factory,
    lifecycle,
    service,
)
from stanchion._declare.registry import isolated_registry

T = TypeVar("T")
HOSTILE = 'a"b\\N <i>&lt;</i> `c` **d** [e]|{f} %%{init}%% #35; $$x$$ fa:fa-car _g_'


class Settings: ...


class Pool: ...


class Job: ...


class Cache: ...


class Repo(Generic[T]): ...


class Mail(Protocol):
    def send(self): ...


class Hook(Protocol): ...


with isolated_registry():

    @factory
    async def pool(settings: Settings) -> AsyncIterator[Pool]:
        yield Pool()

    @factory(name="replica")
    def replica() -> Pool: ...

    @adapter.for_(Mail, profile=[Profile.PRODUCTION, Profile.STAGING])
    @lifecycle
    class Smtp:
        def __init__(self, pool: Pool): ...
        async def initialize(self): ...
        async def dispose(self): ...
        def send(self): ...

    @adapter.for_(Hook, multi=True, priority=2)
    class Audit:
        def __init__(self, mail: Mail): ...

    @adapter.for_(Hook, multi=True, priority=1, scope=Scope.FACTORY)
    class Metrics: ...

    @service(scope=Scope.REQUEST)
    class Checkout:
        def __init__(
            self,
            job: Supplied[Job],
            mail: Mail,
            hooks: list[Hook],
            reader: Provider[Annotated[Pool, Named("replica")]],
            cache: Cache | None = None,
            /,
            retries=3,
            *,
            jobs: Repo[Job],
        ): ...


class Hen:
    def __init__(self, egg: "Provider[Egg]"): ...


class Egg:
    def __init__(self, hen: Hen): ...


def shop():
    components = [Checkout, Smtp, Audit, Metrics, pool, replica, Repo[Job]]
    return Container("production", components=components, instances={Settings: Settings()})


def needing(name, *needs):
    def __init__(self, first=None, second=None): ...

    def only_one(self, first): ...

    init = only_one if len(needs) == 1 else __init__
    init.__annotations__ = dict(zip(["first", "second"], needs, strict=False))
    return type(name, (), {"__init__": init} if needs else {})


def chain(length, name="C"):
    classes = [needing(f"{name}0")]
    for number in range(1, length):
        classes.append(needing(f"{name}{number}", classes[-1]))
    return classes


def mermaid_boxes(diagram):
    found = re.findall(r'^  (n\d+)[^"]+"([^"]*)"[^"]+:::(\w+)$', diagram, re.MULTILINE)
    return {
        box: (role, *(html.unescape(line.replace("#", "&#")) for line in label.split("<br>")))
        for box, label, role in found
    }


def mermaid_links(diagram):
    boxes = mermaid_boxes(diagram)
    found = re.findall(r"^  (n\d+) (.+) (n\d+)$", diagram, re.MULTILINE)
    return {f"{boxes[start][1]} {link} {boxes[end][1]}" for start, link, end in found}


def test_the_tree_shows_every_kind_of_dependency():
    assert shop().explain(Checkout).splitlines() == [
        "Checkout (request)",
        "├── Supplied[Job] (supplied)",
        "├── Mail -> Smtp (singleton, level 2, profile PRODUCTION or STAGING)",
        "│   └── Pool -> pool() (singleton, level 1)",
        "│       └── Settings (instance)",
        "├── list[Hook] (2 adapters)",
        "│   ├── Metrics (factory)",
        "│   └── Audit (singleton)",
        "│       └── Mail -> Smtp (singleton, level 2, profile PRODUCTION or STAGING) [see above]",
        "├── Provider[Pool named 'replica'] (provider)",
        "│   └── Pool named 'replica' -> replica() (singleton)",
        "├── cache: Cache (default kept)",
        "├── retries (default kept)",
        "└── Repo[Job] (singleton)",
    ]


def test_a_cycle_through_a_provider_ends():
    assert Container(components=[Hen, Egg]).explain(Hen).splitlines() == [
        "Hen (singleton)",
        "└── Provider[Egg] (provider)",
        "    └── Egg (singleton)",
        "        └── Hen (singleton) [see above]",
    ]


def test_a_bound_port_leads_to_its_implementation():
    container = Container()
    container.bind(Hook, Cache)
    assert container.explain(Hook) == "Hook (alias)\n└── Cache (singleton)"
    assert re.search(r"^Hook +Cache +alias$", container.debug(), re.MULTILINE)
    assert mermaid_links(container.graph()) == {"Hook -.-o Cache"}


def test_an_override_is_drawn_while_it_lasts():
    container = shop()
    with container.override(Mail, Cache()):
        assert container.explain(Mail) == "Mail (instance)"
        assert "Mail -.-o Cache" in mermaid_links(container.graph())
    assert "Smtp" in container.explain(Mail)


def test_explaining_an_unbound_key_is_an_error():
    with pytest.raises(ServiceNotFoundError, match="Cache"):
        shop().explain(Cache)


def test_the_table_lists_each_binding():
    file = io.StringIO()
    table = shop().debug(file)
    assert file.getvalue() == f"{table}\n"
    assert table.splitlines() == [
        "8 bindings in profile PRODUCTION",
        "key                   given by   kind      scope      level  profile",
        "--------------------  ---------  --------  ---------  -----  ---------------------",
        "Checkout              Checkout   service   request",
        "list[Hook]            Audit      adapter   singleton",
        "list[Hook]            Metrics    adapter   factory",
        "Mail                  Smtp       adapter   singleton  2      PRODUCTION or STAGING",
        "Pool                  pool()     factory   singleton  1",
        "Pool named 'replica'  replica()  factory   singleton",
        "Repo[Job]             Repo[Job]  service   singleton",
        "Settings              Settings   instance  singleton",
    ]


def test_an_empty_container_can_be_drawn():
    assert Container().debug() == "0 bindings"
    assert Container().graph() == "flowchart LR"


def test_mermaid_tells_ports_adapters_and_services_apart():
    diagram = shop().graph()
    assert {
        ("port", "Mail", "port"),
        ("adapter", "Smtp", "adapter, singleton, level 2"),
        ("service", "Checkout", "service, request"),
        ("factory", "Pool", "from pool()", "singleton, level 1"),
        ("instance", "Settings", "instance"),
        ("supplied", "Job", "supplied"),
    } < set(mermaid_boxes(diagram).values())
    assert mermaid_links(diagram) == {
        "Checkout --> Job",
        "Checkout --> Mail",
        "Checkout --> list[Hook]",
        "Checkout -. provider .-> Pool named 'replica'",
        "Checkout --> Repo[Job]",
        "Mail -.-o Smtp",
        "list[Hook] -.-o Audit",
        "list[Hook] -.-o Metrics",
        "Audit --> Mail",
        "Smtp --> Pool",
        "Pool --> Settings",
    }


def test_classes_of_one_name_get_a_box_each():
    container = Container(components=[needing("Twin"), needing("Twin")])
    assert len(mermaid_boxes(container.graph())) == 2


def test_another_format_is_refused():
    with pytest.raises(ValueError, match="'mermaid' or 'dot', not 'svg'"):
        shop().graph("svg")


def test_names_stay_text_in_mermaid():
    diagram = Container(components=[needing(f"{HOSTILE}\n")]).graph()
    [(_, name, _)] = mermaid_boxes(diagram).values()
    assert name.replace("\N{WORD JOINER}", "") == f"{HOSTILE}\\n"
    assert not any(trigger in name for trigger in ("$$", "fa:fa-", "\\n"))
    assert re.fullmatch(r"(#\d+;|[A-Za-z0-9 ]|<br>|,)*", diagram.split('"')[1])


@pytest.mark.skipif(not shutil.which("dot"), reason="needs Graphviz")
def test_graphviz_draws_every_name_as_it_is():
    container = shop()
    container.register(needing(f"{HOSTILE}\n\\"))
    drawn = subprocess.run(
        ["dot", "-Tsvg"], input=container.graph("dot").encode(), capture_output=True, check=True
    )
    assert not drawn.stderr
    texts = {text.text for text in ElementTree.fromstring(drawn.stdout).iterfind(".//{*}text")}
    assert {f"{HOSTILE}\\n\\", "Repo[Job]", "port", "adapter, singleton, level 2"} < texts
    assert drawn.stdout.count(b'class="edge"') == 11


def test_control_characters_are_spelled_out_in_text():
    cls = needing("A\x1b[2J\nB")
    container = Container(components=[cls])
    assert container.explain(cls) == "A\\x1b[2J\\nB (singleton)"
    assert len(container.debug().splitlines()) == 4


def test_a_deep_chain_goes_on_in_further_trees():
    classes = chain(5000)
    container = Container(components=[*classes, *chain(5000, "D")])
    lines = container.explain(classes[-1]).splitlines()
    assert max(map(len, lines)) < 100
    assert lines[16].endswith("└── C4983 (singleton) [see below]")
    assert lines[17:19] == ["", "C4983 (singleton)"]
    assert lines[-1].endswith("└── C0 (singleton)")
    assert len(container.debug().splitlines()) == 10_003
    assert container.graph().count(" --> ") == container.graph("dot").count(" -> ") == 9998


def test_shared_branches_are_drawn_once():
    classes = [needing("C0"), needing("C1")]
    for number in range(2, 200):
        classes.append(needing(f"C{number}", classes[-1], classes[-2]))
    tree = Container(components=classes).explain(classes[-1])
    expanded = re.findall(r"(C\d+) \(singleton\)\n[│ ]*├── ", tree)
    assert tree.count("── ") == 2 * 198
    assert set(expanded) >= {cls.__name__ for cls in classes[2:]}


def test_a_focus_keeps_what_a_key_needs_and_what_needs_it():
    diagram = shop().graph(focus=Mail, depth=1)
    assert mermaid_links(diagram) == {
        "Checkout --> Mail",
        "Checkout --> list[Hook]",
        "list[Hook] -.-o Audit",
        "Audit --> Mail",
        "Mail -.-o Smtp",
        "Smtp --> Pool",
    }
    boxes = {box[1]: box for box in mermaid_boxes(diagram).values()}
    assert (boxes["Pool"][-1], boxes["Checkout"][-1]) == ("1 link not shown", "3 links not shown")
    assert "Pool --> Settings" in mermaid_links(shop().graph(focus=Mail))
    assert len(mermaid_links(shop().graph(focus=Hook, depth=0))) == 2


def test_packages_are_framed_or_collapsed():
    low, other = needing("Low"), needing("Other")
    classes = [low, other, needing("High", low, other)]
    for cls, module in zip(classes, ["db.a", "db.b", 'we"b'], strict=True):
        cls.__module__ = f"acme.shop.{module}"
    container = Container(components=classes)
    assert re.findall(r'subgraph.*"(.*)"', container.graph(group=True)) == [
        "acme.shop.db",
        "acme.shop.we#34;b",
    ]
    assert container.graph("dot", group=4).count("subgraph") == 3
    assert container.graph(collapse=True).splitlines()[1:4] == [
        '  p0["acme.shop.db<br>2 components"]:::package',
        '  p1["acme.shop.we#34;b<br>1 component"]:::package',
        "  p1 -- 2 --> p0",
    ]


@pytest.mark.parametrize("options", [{"depth": 1}, {"focus": Mail, "depth": -1}, {"group": "a"}])
def test_a_wrong_view_is_refused(options):
    with pytest.raises(ValueError, match=list(options)[-1]):
        shop().graph(**options)
    with pytest.raises(ServiceNotFoundError, match="Cache"):
        shop().graph(focus=Cache)
