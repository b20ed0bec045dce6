package dev.redoubt.clients;

import static dev.redoubt.clients.Harness.PREFIX;
import static dev.redoubt.clients.Harness.expect;

import java.util.HashSet;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import redis.clients.jedis.DefaultJedisClientConfig;
import redis.clients.jedis.HostAndPort;
import redis.clients.jedis.JedisPubSub;
import redis.clients.jedis.RedisClient;
import redis.clients.jedis.RedisClusterClient;
import redis.clients.jedis.RedisSentinelClient;
import redis.clients.jedis.StreamEntryID;
import redis.clients.jedis.UnifiedJedis;
import redis.clients.jedis.params.SetParams;
import redis.clients.jedis.params.XReadGroupParams;
import redis.clients.jedis.resps.Tuple;

/** Jedis with its default settings. */
public final class JedisClient {
  private JedisClient() {}

  /** Takes a mode, an address and, for Sentinel, the group's name. */
  public static void main(String[] args) throws InterruptedException {
    var seed = HostAndPort.from(args[1]);
    var login = DefaultJedisClientConfig.builder().password(Harness.PASSWORD).build();
    switch (args[0]) {
      case "tour" -> tour(RedisClient.builder().hostAndPort(seed).clientConfig(login).build());
      case "sentinel" -> {
        var group = RedisSentinelClient.builder().sentinels(Set.of(seed)).masterName(args[2]);
        writeThenVerify(group.sentinelClientConfig(login).clientConfig(login).build());
      }
      case "cluster" ->
          writeThenVerify(
              RedisClusterClient.builder().nodes(Set.of(seed)).clientConfig(login).build());
      default -> throw new IllegalArgumentException("unknown mode " + args[0]);
    }
  }

  private static void writeThenVerify(UnifiedJedis client) throws InterruptedException {
    try (client) {
      Harness.writeThenVerify(client::set, client::get);
    }
  }

  private static void tour(RedisClient client) {
    try (client) {
      dataTypes(client);
      transactions(client);
      messages(client);
    }
  }

  private static void dataTypes(RedisClient client) {
    String text = PREFIX + "text";
    expect(client.set(text, "\0é\r\n", SetParams.setParams().ex(100)), "OK");
    expect(client.get(text), "\0é\r\n");
    expect(client.ttl(text) > 0, true);
    String table = PREFIX + "table";
    expect(client.hset(table, Map.of("a", "1", "b", "2")), 2L);
    expect(client.hgetAll(table), Map.of("a", "1", "b", "2"));
    String board = PREFIX + "board";
    expect(client.zadd(board, Map.of("ann", 1.5, "bob", 2.0)), 2L);
    expect(client.zrangeWithScores(board, 0, 0), List.of(new Tuple("ann", 1.5)));
    String queue = PREFIX + "queue";
    var popped = CompletableFuture.supplyAsync(() -> client.blpop(30, queue));
    client.rpush(queue, "job");
    expect(popped.join(), List.of(queue, "job"));
    var found = client.scanIteration(10, PREFIX + "*").collect(new HashSet<>());
    expect(found, Set.of(text, table, board));
    Harness.expectError("WRONGTYPE", () -> client.lpush(text, "x"));
  }

  private static void transactions(RedisClient client) {
    String counter = PREFIX + "counter";
    try (var pipeline = client.pipelined()) {
      pipeline.incr(counter);
      var second = pipeline.incr(counter);
      pipeline.sync();
      expect(second.get(), 2L);
    }
    try (var transaction = client.transaction(false)) {
      transaction.watch(counter);
      client.incr(counter);
      transaction.multi();
      transaction.set(counter, "0");
      expect(transaction.exec(), null);
    }
    String digest = client.scriptLoad(Harness.ADD_SCRIPT);
    expect(client.evalsha(digest, List.of(counter), List.of("7")), 10L);
  }

  private static void messages(RedisClient client) {
    var received = new CompletableFuture<String>();
    var subscriber =
        new JedisPubSub() {
          @Override
          public void onSubscribe(String channel, int count) {
            expect(client.publish(channel, "hello"), 1L);
          }

          @Override
          public void onMessage(String channel, String message) {
            received.complete(message);
            unsubscribe();
          }
        };
    client.subscribe(subscriber, PREFIX + "channel");
    expect(received.getNow(null), "hello");

    String stream = PREFIX + "stream";
    client.xgroupCreate(stream, "workers", StreamEntryID.XGROUP_LAST_ENTRY, true);
    var entry = client.xadd(stream, StreamEntryID.NEW_ENTRY, Map.of("n", "1"));
    var unread = Map.of(stream, StreamEntryID.XREADGROUP_UNDELIVERED_ENTRY);
    var read = client.xreadGroup("workers", "me", XReadGroupParams.xReadGroupParams(), unread);
    expect(read.get(0).getValue().get(0).getFields(), Map.of("n", "1"));
    expect(client.xack(stream, "workers", entry), 1L);
  }
}
