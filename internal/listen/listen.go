// Package listen runs the HTTP servers, and bounds the time and the memory that their clients can take.
package listen

import (
	"context"
	"errors"
	"io/fs"
	"log/slog"
	"net"
	"net/http"
	"os"
	"slices"
	"strings"
	"syscall"
	"time"
)

const (
	headerTimeout = 5 * time.Second
	readTimeout   = 10 * time.Second
	// Longer than the gateways keep an idle connection, so that they close it first
	// and never send a request down one that is closing.
	idleTimeout = 120 * time.Second
)

// MaxHeaderBytes is the most that the headers of a request or of an answer can take.
const MaxHeaderBytes = 128 << 10

// Listeners is HTTP servers with timeouts and limits, which stop together without dropping a request.
type Listeners struct {
	servers        []*http.Server
	counters       map[string]Counter // by address
	Failed         chan error         // gets the error of a server that has stopped by itself
	longest        time.Duration      // that a request can last
	maxConnections int                // of each server
}

// NewListeners makes room in its timeouts for handlers that take up to slowest.
func NewListeners(slowest time.Duration, maxConnections int) *Listeners {
	return &Listeners{
		counters:       map[string]Counter{},
		Failed:         make(chan error, 1),
		longest:        headerTimeout + readTimeout + slowest,
		maxConnections: maxConnections,
	}
}

// SplitAddress reads host:port or unix:PATH.
func SplitAddress(address string) (network, target string) {
	path, ok := strings.CutPrefix(address, "unix:")
	if ok {
		return "unix", path
	}
	return "tcp", address
}

// Start serves handler at address, and returns the address with its real port.
func (l *Listeners) Start(address string, handler http.Handler) (string, error) {
	return l.start(address, handler, func(listener net.Listener) net.Listener { return thriftyListener{listener} })
}

// StartProxy is Start for a handler that must learn when its client hangs up.
func (l *Listeners) StartProxy(address string, handler http.Handler) (string, error) {
	return l.start(address, handler, func(listener net.Listener) net.Listener { return listener })
}

func (l *Listeners) start(address string, handler http.Handler, wrap func(net.Listener) net.Listener) (string, error) {
	listener, err := open(SplitAddress(address))
	if err != nil {
		return "", err
	}
	limited := limit(wrap(listener), l.maxConnections)
	server := &http.Server{
		Handler: http.HandlerFunc(func(w http.ResponseWriter, r *http.Request) {
			if limited.crowded.Load() { // Busy connections then take turns with those that wait.
				w.Header().Set("Connection", "close")
			}
			handler.ServeHTTP(w, r)
		}),
		ConnState: func(conn net.Conn, state http.ConnState) {
			if state == http.StateIdle {
				conn.(*limitedConn).answered()
			}
		},
		ConnContext: func(ctx context.Context, conn net.Conn) context.Context {
			return context.WithValue(ctx, connKey{}, conn)
		},
		ReadHeaderTimeout: headerTimeout,
		ReadTimeout:       readTimeout,
		WriteTimeout:      l.longest,
		IdleTimeout:       idleTimeout,
		MaxHeaderBytes:    MaxHeaderBytes,
		ErrorLog:          slog.NewLogLogger(slog.Default().Handler(), slog.LevelWarn),
	}
	l.servers = append(l.servers, server)
	l.counters[listener.Addr().String()] = func() (open, waiting int) {
		if limited.isFull.Load() { // Until then, the backlog holds a connection only for a moment.
			waiting = 1 + backlogOf(listener)
		}
		return limited.count(), waiting
	}
	go func() {
		select {
		case l.Failed <- server.Serve(limited):
		default:
		}
	}()
	return listener.Addr().String(), nil
}

// Counter counts the connections that a server has open, and those that wait because it is full.
type Counter = func() (open, waiting int)

// CounterOf takes an address that Start or StartProxy has returned.
func (l *Listeners) CounterOf(address string) Counter { return l.counters[address] }

// Stop lets the requests in flight finish, and cuts off a stream that outlasts the time limit of an ordinary request.
// The server that was started last stops first, so the application can still
// call /release while the proxy waits for its answers.
func (l *Listeners) Stop() (err error) {
	ctx, cancel := context.WithTimeout(context.Background(), l.longest)
	defer cancel()
	for _, server := range slices.Backward(l.servers) {
		fault := server.Shutdown(ctx)
		if errors.Is(fault, context.DeadlineExceeded) {
			slog.Warn("some requests had not finished, and were cut off", "waited", l.longest)
		} else {
			err = errors.Join(err, fault)
		}
	}
	return err
}

func open(network, target string) (net.Listener, error) {
	if network == "tcp" {
		return net.Listen(network, target)
	}
	removeStaleSocket(target)
	listener, err := net.Listen(network, target)
	if err != nil {
		return nil, err
	}
	// The gateway runs as another user. The folder's permissions say who may connect.
	err = os.Chmod(target, 0o666) //nolint:gosec // See above.
	if err != nil {
		return nil, errors.Join(err, listener.Close())
	}
	return listener, nil
}

// removeStaleSocket removes what a killed process left, and nothing else.
func removeStaleSocket(path string) {
	info, err := os.Lstat(path)
	if err != nil || info.Mode()&fs.ModeSocket == 0 {
		return
	}
	conn, err := net.Dial("unix", path)
	if err == nil {
		conn.Close()
	} else if errors.Is(err, syscall.ECONNREFUSED) {
		_ = os.Remove(path) // Listen reports it if this fails
	}
}
