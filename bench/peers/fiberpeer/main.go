// Fiberpeer is Fiber's idempotency middleware on Redis, in front of Fiber's proxy.
// It is a module of its own, so that oncegate does not depend on Fiber.
//
//	fiberpeer ADDRESS REDIS APPLICATION
package main

import (
	"log"
	"os"
	"time"

	"github.com/gofiber/fiber/v3"
	"github.com/gofiber/fiber/v3/middleware/idempotency"
	"github.com/gofiber/fiber/v3/middleware/proxy"
	"github.com/gofiber/storage/redis/v3"
)

func main() {
	// Each of the benchmark's clients gets a connection to Redis, so that none waits for the pool.
	answers := redis.New(redis.Config{Addrs: []string{os.Args[2]}, PoolSize: 64})
	onLoopback := proxy.DefaultSecurityPolicy()
	onLoopback.AllowPrivateIPs = true

	app := fiber.New()
	app.Use(idempotency.New(idempotency.Config{
		Storage:   answers,
		KeyHeader: "Idempotency-Key",
		Lifetime:  24 * time.Hour,
	}))
	app.Use(proxy.Balancer(proxy.Config{Servers: []string{"http://" + os.Args[3]}, SecurityPolicy: &onLoopback}))
	log.Fatal(app.Listen(os.Args[1], fiber.ListenConfig{DisableStartupMessage: true}))
}
