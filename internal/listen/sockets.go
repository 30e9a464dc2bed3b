package listen

// This file gets each server its socket: a new one, or one that systemd or the process before this one has passed.

import (
	"errors"
	"fmt"
	"io/fs"
	"log/slog"
	"net"
	"net/url"
	"os"
	"slices"
	"strings"
	"syscall"

	"golang.org/x/sys/unix"
)

// ownPrefix starts the name of a socket that oncegate made itself. The address that it was made for follows.
const ownPrefix = "oncegate-at-"

type inherited struct {
	net.Listener
	name string
}

// SplitAddress reads host:port or unix:PATH.
func SplitAddress(address string) (network, target string) {
	path, ok := strings.CutPrefix(address, "unix:")
	if ok {
		return "unix", path
	}
	return "tcp", address
}

// Inherit offers sockets to the servers that are opened afterwards, and closes the files.
func (l *Listeners) Inherit(files []*os.File) error {
	for _, file := range files {
		socket, err := net.FileListener(file)
		file.Close()
		if err != nil {
			return fmt.Errorf("the socket %s that was passed to oncegate does not listen: %w", file.Name(), err)
		}
		l.inherited = append(l.inherited, inherited{socket, file.Name()})
	}
	return nil
}

// Sockets returns copies for the Inherit of another process. The caller must close them.
func (l *Listeners) Sockets() (files []*os.File, err error) {
	for _, opened := range l.all {
		name := ownName(opened.At)
		if opened.isSystemd {
			name = "systemd"
		}
		file, err := copyOf(opened.Listener.(syscall.Conn), name)
		if err != nil {
			return files, err
		}
		files = append(files, file)
	}
	return files, nil
}

// ownName has no colon, since that separates the names of the sockets that are passed.
func ownName(address string) string { return ownPrefix + url.QueryEscape(address) }

// copyOf does not use the listener's own File, which would make the socket block when it is passed to a process.
func copyOf(socket syscall.Conn, name string) (*os.File, error) {
	raw, err := socket.SyscallConn()
	if err != nil {
		return nil, err
	}
	var copied int
	var copyErr error
	err = raw.Control(func(fd uintptr) { copied, copyErr = unix.FcntlInt(fd, unix.F_DUPFD_CLOEXEC, 0) })
	err = errors.Join(err, copyErr)
	if err != nil {
		return nil, err
	}
	return os.NewFile(uintptr(copied), name), nil
}

func (l *Listeners) socketFor(address string) (socket net.Listener, isSystemd bool, err error) {
	i := slices.IndexFunc(l.inherited, func(s inherited) bool {
		return s.name == ownName(address) || isAt(s.Addr(), address)
	})
	if i >= 0 {
		taken := l.inherited[i]
		l.inherited = slices.Delete(l.inherited, i, i+1)
		return taken.Listener, !strings.HasPrefix(taken.name, ownPrefix), nil
	}

	socket, err = open(SplitAddress(address))
	switch {
	case !errors.Is(err, syscall.EADDRINUSE):
	case len(l.inherited) > 0:
		err = fmt.Errorf("%w; a socket that is passed to oncegate must have the very address of its setting", err)
	default:
		err = fmt.Errorf("%w; stop the program that listens there, or give this setting another address", err)
	}
	return socket, false, err
}

func isAt(actual net.Addr, address string) bool {
	network, target := SplitAddress(address)
	tcp, isTCP := actual.(*net.TCPAddr)
	if !isTCP || network != "tcp" {
		return actual.Network() == network && actual.String() == target
	}
	wanted, err := net.ResolveTCPAddr(network, target)
	if err != nil || wanted.Port != tcp.Port {
		return false
	}
	wantsAll := wanted.IP == nil || wanted.IP.IsUnspecified()
	return wanted.IP.Equal(tcp.IP) || wantsAll && tcp.IP.IsUnspecified()
}

func (l *Listeners) closeUnused() {
	for _, unused := range l.inherited {
		slog.Warn("no setting has the address of a socket that was passed to oncegate", "address", unused.Addr())
		unused.Close()
	}
	l.inherited = nil
}

// removesFileAtClose is for a Unix socket, whose file must stay while another process has the socket too.
func (l *Listener) removesFileAtClose(removes bool) {
	socket, isUnix := l.Listener.(*net.UnixListener)
	if isUnix {
		socket.SetUnlinkOnClose(removes)
	}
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
