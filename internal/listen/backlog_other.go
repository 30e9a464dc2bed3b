//go:build !linux

package listen

import "net"

// backlogOf is 0, since only Linux is asked how many connections it holds for a listener.
func backlogOf(net.Listener) int { return 0 }
