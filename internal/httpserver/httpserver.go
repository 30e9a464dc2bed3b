// Package httpserver listens with timeouts and limits, and stops without dropping a request.
package httpserver

import (
	"context"
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"strings"
	"syscall"
	"time"
)

const (
	headerTimeout = 5 * time.Second
	readTimeout   = 10 * time.Second
	// Longer than the gateways keep an idle connection, so that they close it first
	// and never send a request down one that is closing.
	idleTimeout    = 120 * time.Second
	maxHeaderBytes = 128 << 10
)

// Group is servers that stop together.
type Group struct {
	servers []*http.Server
	failed  chan error
	longest time.Duration // that a request can last
	log     *slog.Logger
}

// NewGroup makes room in its timeouts for handlers that take up to slowest.
func NewGroup(slowest time.Duration, log *slog.Logger) *Group {
	return &Group{failed: make(chan error, 1), longest: headerTimeout + readTimeout + slowest, log: log}
}

// Split reads host:port or unix:PATH.
func Split(address string) (network, target string) {
	if path, ok := strings.CutPrefix(address, "unix:"); ok {
		return "unix", path
	}
	return "tcp", address
}

// Start serves handler at address, and returns the address with its real port.
func (g *Group) Start(address string, handler http.Handler) (string, error) {
	listener, err := listen(Split(address))
	if err != nil {
		return "", err
	}
	server := &http.Server{
		Handler:           handler,
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      g.longest,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    maxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(g.log.Handler(), slog.LevelWarn),
	}
	g.servers = append(g.servers, server)
	go func() {
		select {
		case g.failed <- server.Serve(thriftyListener{listener}):
		default:
		}
	}()
	return listener.Addr().String(), nil
}

// Failed gives the error of a server that has stopped by itself.
func (g *Group) Failed() <-chan error { return g.failed }

// Stop lets the requests in flight finish.
func (g *Group) Stop() (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), g.longest)
	defer cancel()
	for _, server := range g.servers {
		err = errors.Join(err, server.Shutdown(ctx))
	}
	return err
}

func listen(network, target string) (net.Listener, error) {
	if network == "tcp" {
		return net.Listen(network, target)
	}
	removeStaleSocket(target)
	listener, err := net.Listen(network, target)
	if err != nil {
		return nil, err
	}
	// The gateway runs as another user. The folder's permissions say who may connect.
	if err := os.Chmod(target, 0o666); err != nil { //nolint:gosec // See above.
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// removeStaleSocket removes what a killed process left, and nothing else.
func removeStaleSocket(path string) {
	if info, err := os.Lstat(path); err != nil || info.Mode()&fs.ModeSocket == 0 {
		return
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // Listen reports it if this fails
	}
}

// Probe asks the server that listens at address for path, and wants a 200.
func Probe(ctx context.Context, address, path string) error {
	network, target := Split(address)
	if host, port, err := net.SplitHostPort(target); network == "tcp" && err == nil && (host == "" || net.ParseIP(host).IsUnspecified()) {
		target = net.JoinHostPort("127.0.0.1", port)
	}
	client := http.Client{Timeout: readTimeout, Transport: &http.Transport{
		DisableKeepAlives: true,
		DialContext: func(ctx context.Context, _, _ string) (net.Conn, error) {
			return new(net.Dialer).DialContext(ctx, network, target)
		},
	}}
	request, err := http.NewRequestWithContext(ctx, http.MethodGet, "http://localhost"+path, nil)
	if err != nil {
		return err
	}
	response, err := client.Do(request)
	if err != nil {
		return errors.Unwrap(err)
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return fmt.Errorf("%s answered %s", path, response.Status)
	}
	return nil
}

// OnLoopback keeps only the port of an address that other machines could reach.
func OnLoopback(address string) string {
	host, port, err := net.SplitHostPort(address)
	if err != nil || host == "unix" || net.ParseIP(host).IsLoopback() {
		return address
	}
	return net.JoinHostPort("127.0.0.1", port)
}
