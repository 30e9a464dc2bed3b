package cli

import (
	"fmt"

	"github.com/spf13/cobra"
)

func serveCommand(actions Actions) *cobra.Command {
	cmd := bind(actions.Serve, &cobra.Command{
		Use:   "serve",
		Short: "Answer gateways and applications",
		Long: "Serve until SIGTERM, then finish the requests in flight. SIGHUP reads the settings and secret files again.\n" +
			"It starts while a store is down, and /readyz answers 503 until the store does.",
		Example: "  oncegate serve --dev\n" +
			"  ONCEGATE_SECRET=$DJANGO_SECRET_KEY oncegate serve --store redis://localhost:6379/0",
	})
	cmd.Flags().Bool("dev", false, "try it out on loopback, with a throw-away secret and store")
	return cmd
}

func commands(actions Actions) []*cobra.Command {
	sign := bind(actions.Sign, &cobra.Command{
		Use:   "sign PAYLOAD",
		Short: "Print a new token",
		Long: "Print a token for PAYLOAD, and nothing else. With - it reads standard input.\n" +
			"A JSON object with no nonce field gains a random one, so that no two tokens are alike.\n" +
			"In registry mode, PAYLOAD names the user, and the token's row is inserted.",
		Example: `  oncegate sign --policy reset '{"user_id": 123}'`,
	})
	inspect := bind(actions.Inspect, &cobra.Command{
		Use:   "inspect TOKEN",
		Short: "Explain a token or a link, without spending it",
		Long: "Show a token's age, payload and state, or the likely cause of its refusal.\n" +
			"TOKEN may be a whole link, or - for standard input. The exit status is 0 if it would pass.",
		Example: "  oncegate inspect 'https://example.com/reset?token=...'",
	})
	for _, cmd := range []*cobra.Command{sign, inspect} {
		cmd.Flags().String("policy", "", "`name` of the policy (default: the only one, or the one named default)")
	}
	check := bind(actions.Check, &cobra.Command{
		Use:   "check",
		Short: "Validate the configuration, and reach each store",
		Long: "Validate the configuration, reach each store, and warn of settings that lose data.\n" +
			"The exit status is 2 for a wrong configuration, and 1 for a store that does not answer.",
		Example: "  oncegate check --config oncegate.yaml",
	})
	purge := bind(actions.Purge, &cobra.Command{
		Use:   "purge",
		Short: "Delete SQL rows that are past history, and print how many",
		Long: "Delete the rows whose tokens expired more than history ago, and print how many.\n" +
			"The server does this by itself for oncegate's own tables. Only purge cleans a registry_table.\n" +
			"It works in small batches, and is safe to run beside the server.",
	})
	for _, cmd := range []*cobra.Command{check, purge} {
		cmd.Flags().String("policy", "", "`name` of one policy (default: all of them)")
	}
	healthcheck := bind(actions.Healthcheck, &cobra.Command{
		Use:   "healthcheck",
		Short: "Ask the running oncegate whether it is alive",
		Long:  "Ask /healthz at the listen address, and exit with 0 or 1. It is for containers with no shell, and needs no secret.",
	})
	healthcheck.Flags().Bool("ready", false, "ask /readyz, which needs every store to answer")
	version := bind(func(Call) error { fmt.Println("oncegate", actions.Version); return nil },
		&cobra.Command{Use: "version", Short: "Print the version"})
	return []*cobra.Command{serveCommand(actions), sign, inspect, check, purge, healthcheck, version}
}
