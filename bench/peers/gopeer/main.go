// Gopeer is three of the benchmark's peers, each with Go's default settings.
//
//	gopeer ADDRESS limit              writes oncegate's headers, and does no work
//	gopeer ADDRESS plain REDIS        checks a token, and sends one SetNX
//	gopeer ADDRESS proxy APPLICATION  is httputil.ReverseProxy, and checks nothing
package main

import (
	"encoding/base64"
	"log"
	"net/http"
	"net/http/httputil"
	"net/url"
	"os"
	"strings"
	"sync"
	"time"

	"github.com/redis/go-redis/v9"

	"oncegate/internal/client"
	"oncegate/internal/signing"
)

const maxAge = 30 * time.Minute

func main() {
	var handler http.Handler = limit()
	switch os.Args[2] {
	case "plain":
		handler = plain(redis.NewClient(&redis.Options{Addr: os.Args[3], PoolSize: 64}))
	case "proxy":
		handler = proxy(&url.URL{Scheme: "http", Host: os.Args[3]})
	}
	server := http.Server{Addr: os.Args[1], Handler: handler, ReadHeaderTimeout: 5 * time.Second}
	log.Fatal(server.ListenAndServe())
}

func limit() http.HandlerFunc {
	id, payload := strings.Repeat("0", 64), strings.Repeat("A", 58)
	return func(w http.ResponseWriter, _ *http.Request) { pass(w, id, "123", payload) }
}

// proxy keeps its connections and reuses its buffers, as anyone would have it do under load.
func proxy(application *url.URL) http.Handler {
	return &httputil.ReverseProxy{
		Rewrite:    func(r *httputil.ProxyRequest) { r.SetURL(application); r.SetXForwarded() },
		Transport:  &http.Transport{MaxIdleConnsPerHost: 1024, DisableCompression: true},
		BufferPool: &buffers{sync.Pool{New: func() any { return new([bufferSize]byte) }}},
	}
}

const bufferSize = 32 << 10

type buffers struct{ pool sync.Pool }

func (b *buffers) Get() []byte       { return b.pool.Get().(*[bufferSize]byte)[:] }
func (b *buffers) Put(buffer []byte) { b.pool.Put((*[bufferSize]byte)(buffer)) }

// plain uses oncegate's own signer, so that it gains whatever that does.
func plain(markers *redis.Client) http.HandlerFunc {
	format, err := signing.New(
		signing.Options{Secrets: []string{"bench-secret"}, Values: signing.Values{"salt": "bench"}},
	)
	if err != nil {
		log.Fatal(err)
	}
	return func(w http.ResponseWriter, r *http.Request) {
		uri, err := url.ParseRequestURI(r.Header.Get("X-Forwarded-Uri"))
		if err != nil {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		token, err := format.Verify(uri.Query().Get("token"), client.Request{})
		if err != nil || time.Since(token.IssuedAt) > maxAge {
			w.WriteHeader(http.StatusUnauthorized)
			return
		}
		first, _ := markers.SetNX(r.Context(), "used_token:"+token.ID, 1, maxAge).Result()
		if !first {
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
