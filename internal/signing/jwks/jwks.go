// Package jwks fetches a JWT issuer's set of public keys, and keeps the last one that it got.
package jwks

import (
	"encoding/json"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"net"
	"net/http"
	"net/url"
	"sync"
	"sync/atomic"
	"time"

	"golang.org/x/sync/singleflight"
)

const (
	timeout = 3 * time.Second
	pause   = 2 * time.Second // between two fetches, however many forged tokens ask for one
	maxAge  = time.Minute     // a key that the issuer has withdrawn works for this long
	maxSize = 1 << 20
)

// Document is a JWK set as it was fetched.
type Document struct{ Text []byte }

// Source is one URL.
type Source struct {
	url    string
	latest atomic.Pointer[Document]

	fetching  singleflight.Group // callers that ask together share one fetch
	lastFetch atomic.Pointer[fetchResult]
	warned    sync.Map
}

// fetchResult says when a fetch ended, and how.
type fetchResult struct {
	at  time.Time
	err error
}

// sources lets policies share a URL's fetches, and lets its keys outlast a reload while the issuer is down.
var sources sync.Map

var errAddress = errors.New("must be an https:// URL, or http:// on loopback, with no login in it")

func check(u *url.URL) error {
	loopback := u.Hostname() == "localhost" || net.ParseIP(u.Hostname()).IsLoopback()
	if u.User != nil || u.Hostname() == "" || u.Scheme != "https" && (u.Scheme != "http" || !loopback) {
		return errAddress
	}
	return nil
}

// At fetches nothing yet.
func At(address string) (*Source, error) {
	u, err := url.Parse(address)
	if err != nil || check(u) != nil {
		return nil, errAddress
	}
	fresh := &Source{url: address}
	fresh.lastFetch.Store(&fetchResult{})
	source, _ := sources.LoadOrStore(address, fresh)
	return source.(*Source), nil
}

// Latest is nil until a fetch has succeeded.
func (s *Source) Latest() *Document { return s.latest.Load() }

// Err is the fault of the last fetch, if it had one.
func (s *Source) Err() error {
	return s.lastFetch.Load().err
}

// WarnOnce logs something about the keys, which come again every minute.
func (s *Source) WarnOnce(line string) {
	_, said := s.warned.LoadOrStore(line, true)
	if !said {
		slog.Warn("jwks_url has a key that is not used", "reason", line)
	}
}

// Refresh fetches the keys, unless that was done a moment ago.
func (s *Source) Refresh() { s.refreshAfter(pause) }

// RefreshIfOld is for a caller in the background. After a fault it tries again sooner.
func (s *Source) RefreshIfOld() {
	if s.Err() != nil {
		s.refreshAfter(5 * pause)
	} else {
		s.refreshAfter(maxAge)
	}
}

func (s *Source) refreshAfter(age time.Duration) {
	isDue := func() bool { return time.Since(s.lastFetch.Load().at) >= age }
	// A caller that needs no fetch starts no flight, or one that does need a fetch could join it and get none.
	if !isDue() {
		return
	}
	_, _, _ = s.fetching.Do("keys", func() (any, error) {
		if isDue() { // Another fetch may have ended just now.
			s.update()
		}
		return nil, nil
	})
}

func (s *Source) update() {
	text, err := s.fetch()
	if err == nil {
		s.latest.Store(&Document{text})
	} else if s.Err() == nil {
		slog.Warn("jwks_url gave no keys, so the last ones serve, if there are any", "error", err)
	}
	s.lastFetch.Store(&fetchResult{at: time.Now(), err: err})
}

var client = &http.Client{Timeout: timeout, CheckRedirect: func(r *http.Request, earlier []*http.Request) error {
	if len(earlier) > 3 || r.URL.Scheme != earlier[0].URL.Scheme || check(r.URL) != nil {
		return errors.New("it redirects too often, or to a URL that is not safe")
	}
	return nil
}}

func (s *Source) fetch() ([]byte, error) {
	answer, err := client.Get(s.url)
	withURL, ok := errors.AsType[*url.Error](err)
	if ok {
		err = withURL.Err // The URL's query may hold an API key.
	}
	if err != nil {
		return nil, err
	}
	defer answer.Body.Close()
	text, err := io.ReadAll(io.LimitReader(answer.Body, maxSize+1))
	var set struct{ Keys []json.RawMessage }
	switch {
	case answer.StatusCode != http.StatusOK:
		return nil, fmt.Errorf("it answered %d", answer.StatusCode)
	case err != nil:
		return nil, err
	case len(text) > maxSize:
		return nil, errors.New("its answer is over 1 MiB")
	case json.Unmarshal(text, &set) != nil || set.Keys == nil:
		return nil, errors.New("its answer is not a JWK set")
	}
	return text, nil
}
