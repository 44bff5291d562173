import os

import flask
from flask.views import MethodView
from werkzeug.exceptions import Conflict

from stanchion import Scope, Supplied, factory
from stanchion.integrations.blocking import BlockingScope
from stanchion.integrations.flask import Inject, setup
from tests.integrations.blocking.shop import Checkout, make_container
from tests.integrations.orders import Order, Unbound


@factory(scope=Scope.REQUEST)
def order(request: Supplied[flask.Request]) -> Order:
    return Order(request.args["id"], request.args["mode"], Conflict)


app = flask.Flask(__name__)


@app.get("/plain")
def plain(checkout: Inject[Checkout]):
    return str(checkout.run())


setup(app, (lambda: make_container(order)) if "MAKER" in os.environ else make_container(order))


@app.get("/async")
async def asynchronous(checkout: Inject[Checkout]):
    assert flask.request.args["id"] == checkout.order.id
    return str(await checkout.arun())


class View(MethodView):
    def get(self, checkout: Inject[Checkout]):
        return str(checkout.run())


app.add_url_rule("/class", view_func=View.as_view("class"))


@app.get("/nothing")
def nothing():
    return "nothing"


@app.get("/stream")
def stream(checkout: Inject[Checkout]):
    return checkout.chunks()


@app.get("/sized")
def sized(checkout: Inject[Checkout]):
    return checkout.chunks(), {"Content-Length": "2000"}


shared = flask.Blueprint("shared", __name__)


@shared.before_request
async def before(checkout: Inject[Checkout]):
    flask.g.checkout = checkout


@shared.get("/shared")
def same(checkout: Inject[Checkout], scope: Inject[Supplied[BlockingScope]]):
    assert checkout is flask.g.checkout
    return str(scope.run(checkout.arun))


app.register_blueprint(shared)

if "UNBOUND" in os.environ:

    @app.get("/unbound")
    def unbound(thing: Inject[Unbound]): ...
