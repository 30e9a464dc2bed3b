package cli

import (
	"context"
	"errors"
	"fmt"
	"net"
	"net/http"
	"time"

	"oncegate/internal/failure"
	"oncegate/internal/listen"

	"github.com/spf13/cobra"
)

func (core Core) healthcheckCommand() *cobra.Command {
	cmd := core.bind(healthcheck, &cobra.Command{
		Use:   "healthcheck",
		Short: "Ask the running oncegate whether it is alive",
		Long: "Ask /healthz at the listen address, and exit with 0 or 1. " +
			"It is for containers with no shell, and needs no secret.",
	})
	cmd.Flags().Bool("ready", false, "ask /readyz, which needs every store to answer")
	return cmd
}

func healthcheck(c call) error {
	address, err := c.LoadListen(c.flags)
	if err != nil {
		return err
	}
	path := "/healthz"
	ready, _ := c.flags.GetBool("ready")
	if ready {
		path = "/readyz"
	}
	network, target := listen.SplitAddress(address)
	host, port, _ := net.SplitHostPort(target)
	if network == "tcp" && port != "" && (host == "" || net.ParseIP(host).IsUnspecified()) {
		target = net.JoinHostPort("127.0.0.1", port)
	}
	client := http.Client{Timeout: 10 * time.Second, Transport: &http.Transport{
		DialContext: func(context.Context, string, string) (net.Conn, error) {
			return new(net.Dialer).DialContext(c.ctx, network, target)
		},
	}}
	response, err := client.Get("http://localhost" + path)
	if err != nil {
		return failure.Mark(errors.Unwrap(err))
	}
	defer response.Body.Close()
	if response.StatusCode != http.StatusOK {
		return failure.Mark(fmt.Errorf("%s answered %s", path, response.Status))
	}
	return nil
}
