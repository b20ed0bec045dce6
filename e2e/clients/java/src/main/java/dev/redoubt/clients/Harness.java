package dev.redoubt.clients;

import java.io.IOException;
import java.io.OutputStream;
import java.io.UncheckedIOException;
import java.util.ArrayList;
import java.util.List;
import java.util.Objects;
import java.util.UUID;
import java.util.concurrent.CompletableFuture;
import java.util.function.BiConsumer;
import java.util.function.UnaryOperator;

/** What both programs share. The modes and the output are described in e2e/clients/README.md. */
final class Harness {
  static final String PASSWORD = System.getenv("REDIS_PASSWORD");
  static final String PREFIX = "java:" + UUID.randomUUID() + ":";
  static final String ADD_SCRIPT = "return redis.call('INCRBY', KEYS[1], ARGV[1])";

  private Harness() {}

  static void expect(Object actual, Object wanted) {
    if (!Objects.equals(actual, wanted)) {
      throw new AssertionError("got " + actual + ", wanted " + wanted);
    }
  }

  static void expectError(String code, Runnable action) {
    try {
      action.run();
    } catch (RuntimeException error) {
      expect(error.getMessage().split(" ")[0], code);
      return;
    }
    throw new AssertionError("wanted the error " + code);
  }

  static void writeThenVerify(BiConsumer<String, String> set, UnaryOperator<String> get)
      throws InterruptedException {
    var stop = CompletableFuture.runAsync(Harness::drainInput);
    List<String> acknowledged = new ArrayList<>();
    for (int count = 1; !stop.isDone(); count++) {
      String number = Integer.toString(count);
      try {
        set.accept(PREFIX + number, number);
        acknowledged.add(number);
        System.out.println("acknowledged " + number);
      } catch (RuntimeException error) {
        System.out.println("failed " + number + " " + error);
      }
      Thread.sleep(10);
    }
    var lost = acknowledged.stream().filter(n -> !n.equals(get.apply(PREFIX + n))).toList();
    lost.forEach(number -> System.out.println("lost " + number));
    System.out.println("verified " + (acknowledged.size() - lost.size()));
  }

  private static void drainInput() {
    try {
      System.in.transferTo(OutputStream.nullOutputStream());
    } catch (IOException error) {
      throw new UncheckedIOException(error);
    }
  }
}
