// Command client uses go-redis with its default settings. The modes and the output are described in ../README.md.
package main

import (
	"context"
	"crypto/rand"
	"errors"
	"fmt"
	"io"
	"log"
	"os"
	"strconv"
	"time"

	"github.com/redis/go-redis/v9"
)

var (
	ctx    = context.Background()
	prefix = "go-redis:" + rand.Text() + ":"
)

func main() {
	log.SetFlags(log.Lshortfile)
	mode, address, password := os.Args[1], os.Args[2], os.Getenv("REDIS_PASSWORD")
	switch mode {
	case "tour":
		tour(redis.NewClient(&redis.Options{Addr: address, Password: password}))
	case "sentinel":
		writeThenVerify(redis.NewFailoverClient(&redis.FailoverOptions{
			SentinelAddrs: []string{address}, MasterName: os.Args[3], Password: password, SentinelPassword: password,
		}))
	case "cluster":
		writeThenVerify(redis.NewClusterClient(&redis.ClusterOptions{Addrs: []string{address}, Password: password}))
	default:
		log.Fatalf("unknown mode %s", mode)
	}
}

func writeThenVerify(client redis.UniversalClient) {
	running, stop := context.WithCancel(ctx)
	go func() {
		defer stop()
		must(io.Copy(io.Discard, os.Stdin))
	}()
	var acknowledged []string
	for count := 1; running.Err() == nil; count++ {
		number := strconv.Itoa(count)
		if err := client.Set(ctx, prefix+number, number, 0).Err(); err != nil {
			fmt.Println("failed", number, err)
		} else {
			acknowledged = append(acknowledged, number)
			fmt.Println("acknowledged", number)
		}
		time.Sleep(10 * time.Millisecond)
	}
	intact := 0
	for _, number := range acknowledged {
		value, err := client.Get(ctx, prefix+number).Result()
		if errors.Is(err, redis.Nil) || must(value, err) != number {
			fmt.Println("lost", number)
		} else {
			intact++
		}
	}
	fmt.Println("verified", intact)
}

func must[T any](value T, err error) T {
	if err != nil {
		log.Panic(err)
	}
	return value
}
