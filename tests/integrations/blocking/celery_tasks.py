from __future__ import annotations

import os

from celery import Celery
from celery.app.task import Context

from stanchion import Scope, Supplied, factory
from stanchion.integrations.celery import Inject, inject, setup
from tests.integrations.blocking.shop import Checkout, make_container
from tests.integrations.orders import Order, Unbound


@factory(scope=Scope.REQUEST)
def order(request: Supplied[Context]) -> Order:
    id, mode = request.args
    return Order(id, "ok" if request.retries else mode, LookupError)


def make_app(url=None):
    url = url or os.environ["REDIS_URL"]
    app = Celery("shop", broker=url, backend=url, set_as_current=False)
    app.conf.task_default_queue = os.environ.get("QUEUE", "nobody")

    @app.task(name="plain", shared=False)
    @inject
    def plain(checkout: Inject[Checkout], id: str, mode: str):
        assert id == checkout.order.id
        return checkout.run()

    setup(app, make_container(order))

    @app.task(name="async", shared=False)
    @inject
    async def asynchronous(id, mode, checkout: Inject[Checkout]):
        return await checkout.arun()

    @app.task(
        name="retried", shared=False, bind=True, autoretry_for=[OSError], default_retry_delay=0
    )
    @inject
    def retried(self, checkout: Inject[Checkout], id, mode):
        return self.request.retries

    @app.task(name="nothing", shared=False)
    def nothing(id, mode):
        return "nothing"

    if "UNBOUND" in os.environ:

        @app.task(shared=False)
        @inject
        def unbound(thing: Inject[Unbound]): ...

    return app


if __name__ == "__main__":
    import sys

    make_app().worker_main(["worker", *sys.argv[1:]])
