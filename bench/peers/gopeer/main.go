// Gopeer is two of the benchmark's peers: gopeer ADDRESS REDIS is plain net/http with one SetNX
// a request, and gopeer ADDRESS is the limit, which writes the same headers and does no work.
package main

import (
	"encoding/base64"
	"log"
	"net/http"
	"net/url"
	"os"
	"strings"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/signing"
)

const maxAge = 30 * time.Minute

func main() {
	handler := limit()
	if len(os.Args) > 2 {
		handler = plain(redis.NewClient(&redis.Options{Addr: os.Args[2], PoolSize: 64}))
	}
	server := http.Server{Addr: os.Args[1], Handler: handler, ReadHeaderTimeout: 5 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func limit() http.HandlerFunc {
	id, payload := strings.Repeat("0", 64), strings.Repeat("A", 58)
	return func(w http.ResponseWriter, _ *http.Request) { pass(w, id, "123", payload) }
}

// plain uses oncegate's own signer, so that it gains whatever that does.
func plain(client *redis.Client) http.HandlerFunc {
	format, err := signing.New(signing.Options{Secrets: []string{"bench-secret"}, Salt: "bench"})
	if err != nil {
		log.Fatal(err)
	}
	return func(w http.ResponseWriter, r *http.Request) {
		uri, err := url.ParseRequestURI(r.Header.Get("X-Forwarded-Uri"))
		if err != nil {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		token, err := format.Verify(uri.Query().Get("token"))
		if err != nil || time.Since(token.IssuedAt) > maxAge {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		if first, _ := client.SetNX(r.Context(), "used_token:"+token.ID, 1, maxAge).Result(); !first {
			w.WriteHeader(http.StatusForbidden)
			return
		}
		pass(w, token.ID, token.Subject("user_id"), base64.RawURLEncoding.EncodeToString(token.Payload))
	}
}

func pass(w http.ResponseWriter, id, subject, payload string) {
	h := w.Header()
	h.Set("Cache-Control", "no-store")
	h.Set("X-Token-Result", "ok")
	h.Set("X-Token-Policy", "default")
	h.Set("X-Token-Id", id)
	h.Set("X-Token-Subject", subject)
	h.Set("X-Token-Payload", payload)
}
