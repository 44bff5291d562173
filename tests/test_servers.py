"""Tests of outages rest on this: a server that went down comes back with what was committed."""

import psycopg
import pytest
import redis


def test_postgres_comes_back(own_postgres):
    url = own_postgres.new_database()
    with psycopg.connect(url) as db:
        db.execute("CREATE TABLE kept AS SELECT 1")
    for go_down in own_postgres.kill, own_postgres.stop:
        with psycopg.connect(url, autocommit=True) as db:
            go_down()
            with pytest.raises(psycopg.OperationalError):
                db.execute("SELECT 1")
        own_postgres.start()
        with psycopg.connect(url) as db:
            assert db.execute("TABLE kept").fetchall() == [(1,)]


def test_redis_comes_back(own_redis):
    with redis.Redis.from_url(own_redis.new_database()) as client:
        for count, go_down in enumerate([own_redis.kill, own_redis.stop]):
            client.set("kept", count)
            go_down()
            client.connection_pool.disconnect()
            own_redis.start()
            assert int(client.get("kept")) == count
