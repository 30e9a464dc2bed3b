package listen

import (
	"net"

	"golang.org/x/sys/unix"
)

// backlogOf counts the connections that the system holds for a TCP listener. For any other it is 0.
func backlogOf(listener net.Listener) (connections int) {
	tcp, isTCP := listener.(*net.TCPListener)
	if !isTCP {
		return 0
	}
	socket, err := tcp.SyscallConn()
	if err != nil {
		return 0
	}
	_ = socket.Control(func(fd uintptr) { // It fails only on a closed listener.
		info, err := unix.GetsockoptTCPInfo(int(fd), unix.IPPROTO_TCP, unix.TCP_INFO)
		if err == nil {
			connections = int(info.Unacked) // For a listener, Linux puts the length of its queue there.
		}
	})
	return connections
}
