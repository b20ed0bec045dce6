"""redis-py with its default settings. The modes and the output are described in ../README.md."""

import os
import sys
import threading
import uuid
from collections.abc import Callable

import redis

PASSWORD = os.environ.get("REDIS_PASSWORD") or None
PREFIX = f"redis-py:{uuid.uuid4()}:"


def expect(actual: object, wanted: object) -> None:
    if actual != wanted:
        raise AssertionError(f"got {actual!r}, wanted {wanted!r}")


def expect_error(kind: type[Exception], action: Callable[..., object], *args: object) -> None:
    try:
        action(*args)
    except kind:
        return
    raise AssertionError(f"{action} did not raise {kind.__name__}")


def data_types(client: redis.Redis) -> None:
    text, table, queue, board = (PREFIX + name for name in ("text", "table", "queue", "board"))
    expect(client.set(text, b"\x00\xff\r\n", ex=100), True)
    expect(client.get(text), b"\x00\xff\r\n")
    expect(0 < client.ttl(text) <= 100, True)
    expect(client.hset(table, mapping={"a": 1, "b": 2}), 2)
    expect(client.hexpire(table, 100, "a", "missing"), [1, -2])
    expect(client.hgetall(table), {b"a": b"1", b"b": b"2"})
    expect(client.zadd(board, {"ann": 1.5, "bob": 2}), 2)
    expect([tuple(pair) for pair in client.zpopmax(board, 1)], [(b"bob", 2.0)])
    threading.Timer(0.05, client.rpush, [queue, "job"]).start()
    expect(list(client.blpop([queue], 30)), [queue.encode(), b"job"])
    expect(set(client.scan_iter(PREFIX + "*")), {key.encode() for key in (text, table, board)})
    expect_error(redis.ResponseError, client.lpush, text, "x")


def transactions(client: redis.Redis) -> None:
    counter = PREFIX + "counter"
    expect(client.pipeline().incr(counter).incrby(counter, 2).execute(), [1, 3])
    with client.pipeline() as watching:
        watching.watch(counter)
        client.incr(counter)
        watching.multi()
        watching.set(counter, 0)
        expect_error(redis.WatchError, watching.execute)
    add = client.register_script("return redis.call('INCRBY', KEYS[1], ARGV[1])")
    expect(add([counter], [6]), 10)
    with client.lock(PREFIX + "lock", timeout=100) as lock:
        expect(client.lock(lock.name).acquire(blocking=False), False)
        expect(lock.extend(10), True)
    expect(client.exists(lock.name), 0)


def messages(client: redis.Redis) -> None:
    channel, stream = PREFIX + "channel", PREFIX + "stream"
    with client.pubsub() as subscriber:
        subscriber.subscribe(channel)
        expect(subscriber.get_message(timeout=30)["type"], "subscribe")
        expect(client.publish(channel, "hello"), 1)
        expect(subscriber.get_message(timeout=30)["data"], b"hello")
    client.xgroup_create(stream, "workers", mkstream=True)
    entry = client.xadd(stream, {"n": 1})
    expect(client.xreadgroup("workers", "me", {stream: ">"}), [[stream.encode(), [(entry, {b"n": b"1"})]]])
    expect(client.xpending(stream, "workers")["pending"], 1)
    expect(client.xack(stream, "workers", entry), 1)


def write_then_verify(client: redis.Redis | redis.RedisCluster) -> None:
    stop = threading.Event()
    threading.Thread(target=lambda: (sys.stdin.read(), stop.set()), daemon=True).start()
    acknowledged, number = [], 0
    while not stop.wait(0.01):
        number += 1
        try:
            client.set(f"{PREFIX}{number}", number)
        except (redis.RedisError, redis.exceptions.RedisClusterException) as error:
            print("failed", number, repr(error), flush=True)
        else:
            acknowledged.append(number)
            print("acknowledged", number, flush=True)
    lost = [number for number in acknowledged if client.get(f"{PREFIX}{number}") != b"%d" % number]
    for number in lost:
        print("lost", number)
    print("verified", len(acknowledged) - len(lost))


def main(mode: str, address: str, name: str = "") -> None:
    host, _, digits = address.rpartition(":")
    port = int(digits)
    match mode:
        case "tour":
            client = redis.Redis(host, port, password=PASSWORD)
            for part in (data_types, transactions, messages):
                part(client)
        case "sentinel":
            sentinel = redis.Sentinel([(host, port)], sentinel_kwargs={"password": PASSWORD})
            write_then_verify(sentinel.master_for(name, password=PASSWORD))
        case "cluster":
            write_then_verify(redis.RedisCluster(host, port, password=PASSWORD))
        case _:
            sys.exit(f"unknown mode {mode}")


if __name__ == "__main__":
    main(*sys.argv[1:])
