package main

import (
	"log"
	"reflect"
	"time"

	"github.com/redis/go-redis/v9"
)

func tour(client *redis.Client) {
	dataTypes(client)
	transactions(client)
	messages(client)
}

func expect[T any](actual, wanted T) {
	if !reflect.DeepEqual(actual, wanted) {
		log.Panicf("got %#v, wanted %#v", actual, wanted)
	}
}

func dataTypes(client *redis.Client) {
	text, table, queue, board := prefix+"text", prefix+"table", prefix+"queue", prefix+"board"
	must(client.Set(ctx, text, "\x00\xff\r\n", 100*time.Second).Result())
	expect(must(client.Get(ctx, text).Result()), "\x00\xff\r\n")
	expect(must(client.TTL(ctx, text).Result()) > 0, true)
	expect(must(client.HSet(ctx, table, "a", 1, "b", 2).Result()), 2)
	expect(must(client.HGetAll(ctx, table).Result()), map[string]string{"a": "1", "b": "2"})
	scores := []redis.Z{{Score: 1.5, Member: "ann"}, {Score: 2, Member: "bob"}}
	expect(must(client.ZAdd(ctx, board, scores...).Result()), 2)
	expect(must(client.ZRangeWithScores(ctx, board, 0, -1).Result()), scores)
	time.AfterFunc(50*time.Millisecond, func() { must(client.RPush(ctx, queue, "job").Result()) })
	expect(must(client.BLPop(ctx, 30*time.Second, queue).Result()), []string{queue, "job"})
	found := map[string]bool{}
	for keys := client.Scan(ctx, 0, prefix+"*", 0).Iterator(); keys.Next(ctx); {
		found[keys.Val()] = true
	}
	expect(found, map[string]bool{text: true, table: true, board: true})
	expect(redis.HasErrorPrefix(client.LPush(ctx, text, "x").Err(), "WRONGTYPE"), true)
	expect(must(client.Command(ctx).Result())["get"].ReadOnly, true)
}

func transactions(client *redis.Client) {
	counter := prefix + "counter"
	increment := func(pipe redis.Pipeliner) error { return pipe.Incr(ctx, counter).Err() }
	must(client.Pipelined(ctx, increment))
	expect(must(client.TxPipelined(ctx, increment))[0].(*redis.IntCmd).Val(), 2)
	interrupted := func(tx *redis.Tx) error {
		must(client.Incr(ctx, counter).Result())
		_, err := tx.TxPipelined(ctx, increment)
		return err
	}
	expect[error](client.Watch(ctx, interrupted, counter), redis.TxFailedErr)
	add := redis.NewScript("return redis.call('INCRBY', KEYS[1], ARGV[1]) -- " + prefix)
	expect(must(add.Run(ctx, client, []string{counter}, 7).Int()), 10)
	expect(must(add.Exists(ctx, client).Result()), []bool{true})
}

func messages(client *redis.Client) {
	channel, stream := prefix+"channel", prefix+"stream"
	subscriber := client.Subscribe(ctx, channel)
	must(subscriber.Receive(ctx))
	expect(must(client.Publish(ctx, channel, "hello").Result()), 1)
	expect(must(subscriber.ReceiveMessage(ctx)).Payload, "hello")
	must(client.XGroupCreateMkStream(ctx, stream, "workers", "$").Result())
	entry := must(client.XAdd(ctx, &redis.XAddArgs{Stream: stream, Values: []string{"n", "1"}}).Result())
	read := &redis.XReadGroupArgs{Group: "workers", Consumer: "me", Streams: []string{stream, ">"}}
	expect(must(client.XReadGroup(ctx, read).Result())[0].Messages[0].Values, map[string]any{"n": "1"})
	expect(must(client.XInfoGroups(ctx, stream).Result())[0].Pending, 1)
	expect(must(client.XAck(ctx, stream, "workers", entry).Result()), 1)
}
