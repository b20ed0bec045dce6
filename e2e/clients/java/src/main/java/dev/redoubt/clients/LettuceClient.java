package dev.redoubt.clients;

import static dev.redoubt.clients.Harness.PREFIX;
import static dev.redoubt.clients.Harness.expect;

import io.lettuce.core.Consumer;
import io.lettuce.core.KeyValue;
import io.lettuce.core.RedisClient;
import io.lettuce.core.RedisURI;
import io.lettuce.core.ScanArgs;
import io.lettuce.core.ScanIterator;
import io.lettuce.core.ScoredValue;
import io.lettuce.core.ScriptOutputType;
import io.lettuce.core.SetArgs;
import io.lettuce.core.XGroupCreateArgs;
import io.lettuce.core.XReadArgs.StreamOffset;
import io.lettuce.core.api.StatefulRedisConnection;
import io.lettuce.core.cluster.RedisClusterClient;
import io.lettuce.core.pubsub.RedisPubSubAdapter;
import java.util.List;
import java.util.Map;
import java.util.Set;
import java.util.concurrent.CompletableFuture;
import java.util.stream.Collectors;

/** Lettuce with its default settings. */
public final class LettuceClient {
  private LettuceClient() {}

  /** Takes a mode, an address and, for Sentinel, the group's name. */
  public static void main(String[] args) throws InterruptedException {
    var seed = withPassword(RedisURI.builder(RedisURI.create("redis://" + args[1])));
    switch (args[0]) {
      case "tour" -> tour(RedisClient.create(seed));
      case "sentinel" -> {
        var group = RedisURI.builder().withSentinel(seed).withSentinelMasterId(args[2]);
        try (var client = RedisClient.create(withPassword(group))) {
          var commands = client.connect().sync();
          Harness.writeThenVerify(commands::set, commands::get);
        }
      }
      case "cluster" -> {
        try (var client = RedisClusterClient.create(seed)) {
          var commands = client.connect().sync();
          Harness.writeThenVerify(commands::set, commands::get);
        }
      }
      default -> throw new IllegalArgumentException("unknown mode " + args[0]);
    }
  }

  private static RedisURI withPassword(RedisURI.Builder uri) {
    return (Harness.PASSWORD == null ? uri : uri.withPassword(Harness.PASSWORD)).build();
  }

  private static void tour(RedisClient client) {
    try (client) {
      dataTypes(client.connect(), client.connect());
      transactions(client.connect(), client.connect());
      messages(client);
    }
  }

  private static void dataTypes(
      StatefulRedisConnection<String, String> link, StatefulRedisConnection<String, String> other) {
    var client = link.sync();
    String text = PREFIX + "text";
    expect(client.set(text, "\0é\r\n", SetArgs.Builder.ex(100)), "OK");
    expect(client.get(text), "\0é\r\n");
    expect(client.ttl(text) > 0, true);
    String table = PREFIX + "table";
    expect(client.hset(table, Map.of("a", "1", "b", "2")), 2L);
    expect(client.hgetall(table), Map.of("a", "1", "b", "2"));
    String board = PREFIX + "board";
    expect(client.zadd(board, 1.5, "ann"), 1L);
    expect(client.zrangeWithScores(board, 0, -1), List.of(ScoredValue.just(1.5, "ann")));
    String queue = PREFIX + "queue";
    var popped = other.async().blpop(30, queue).toCompletableFuture();
    client.rpush(queue, "job");
    expect(popped.join(), KeyValue.just(queue, "job"));
    var found = ScanIterator.scan(client, ScanArgs.Builder.matches(PREFIX + "*")).stream();
    expect(found.collect(Collectors.toSet()), Set.of(text, table, board));
    Harness.expectError("WRONGTYPE", () -> client.lpush(text, "x"));
  }

  private static void transactions(
      StatefulRedisConnection<String, String> link, StatefulRedisConnection<String, String> other) {
    var client = link.sync();
    String counter = PREFIX + "counter";
    link.async().incr(counter);
    expect(link.async().incr(counter).toCompletableFuture().join(), 2L);
    client.watch(counter);
    other.sync().incr(counter);
    client.multi();
    client.set(counter, "0");
    expect(client.exec().wasDiscarded(), true);
    String digest = client.scriptLoad(Harness.ADD_SCRIPT);
    expect(client.evalsha(digest, ScriptOutputType.INTEGER, new String[] {counter}, "7"), 10L);
  }

  // Lettuce takes stream offsets as generic varargs.
  @SuppressWarnings("unchecked")
  private static void messages(RedisClient factory) {
    var client = factory.connect().sync();
    var received = new CompletableFuture<String>();
    var subscriber = factory.connectPubSub();
    subscriber.addListener(
        new RedisPubSubAdapter<>() {
          @Override
          public void message(String channel, String message) {
            received.complete(message);
          }
        });
    subscriber.sync().subscribe(PREFIX + "channel");
    expect(client.publish(PREFIX + "channel", "hello"), 1L);
    expect(received.join(), "hello");

    String stream = PREFIX + "stream";
    var creating = XGroupCreateArgs.Builder.mkstream();
    client.xgroupCreate(StreamOffset.latest(stream), "workers", creating);
    String entry = client.xadd(stream, Map.of("n", "1"));
    var read = client.xreadgroup(Consumer.from("workers", "me"), StreamOffset.lastConsumed(stream));
    expect(read.get(0).getBody(), Map.of("n", "1"));
    expect(client.xack(stream, "workers", entry), 1L);
  }
}
