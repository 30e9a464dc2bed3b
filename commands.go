package main

import (
	"cmp"
	"context"
	"errors"
	"fmt"
	"io"
	"runtime/debug"
	"strings"

	"github.com/spf13/cobra"

	"oncegate/internal/settings"
)

// version is set with -ldflags "-X main.version=...".
var version string

func buildVersion() string {
	if info, ok := debug.ReadBuildInfo(); ok && strings.HasPrefix(info.Main.Version, "v") {
		return cmp.Or(version, info.Main.Version)
	}
	return cmp.Or(version, "dev")
}

// failure is a refusal or a fault at run time, and exits with status 1.
// Any other error is a wrong call or configuration, and exits with 2.
type failure struct{ error }

func failed(err error) error {
	if err == nil {
		return nil
	}
	return failure{err}
}

func run(ctx context.Context, args []string, stdin io.Reader, stdout, stderr io.Writer) (status int) {
	root := rootCommand()
	root.SetArgs(args)
	root.SetIn(stdin)
	root.SetOut(stdout)
	root.SetErr(stderr)
	err := root.ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(stderr, "oncegate:", err)
	if _, ok := errors.AsType[failure](err); ok {
		return 1
	}
	return 2
}

func rootCommand() *cobra.Command {
	root := serveCommand()
	root.Use, root.Version = "oncegate", buildVersion()
	root.Long = "oncegate makes signed links single-use. With no command, it serves.\n\n" +
		"Settings come from flags, then from ONCEGATE_ variables, then from a YAML file.\n" +
		"The secret has no flag: set ONCEGATE_SECRET, or use --secret-file.\n\n" +
		"The exit status is 0 for success, 1 for a refusal or a failure, and 2 for a wrong call or configuration."
	root.SilenceErrors, root.SilenceUsage = true, true
	root.CompletionOptions.HiddenDefaultCmd = true
	root.SuggestionsMinimumDistance = 2
	// cobra's own messages quote the argument, which may be a token.
	root.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) == 0 {
			return nil
		}
		if near := cmd.SuggestionsFor(args[0]); len(near) > 0 {
			return fmt.Errorf("unknown command; did you mean %s?", near[0])
		}
		return errors.New("unknown command; see oncegate --help")
	}
	root.SetFlagErrorFunc(func(cmd *cobra.Command, err error) error {
		message, _, _ := strings.Cut(err.Error(), " in -")
		return fmt.Errorf("%s; see %s --help", message, cmd.CommandPath())
	})
	flags := root.PersistentFlags()
	flags.String("config", "", "YAML `file` of settings (or "+settings.ConfigEnv+")")
	for _, key := range settings.Keys {
		if key.Help != "" {
			flags.String(key.Flag(), key.Default, key.Help)
		}
	}
	root.AddCommand(serveCommand(), signCommand(), inspectCommand(), checkCommand(), purgeCommand(), healthcheckCommand(), versionCommand())
	return root
}

func wantArgs(n int) cobra.PositionalArgs {
	return func(cmd *cobra.Command, args []string) error {
		if len(args) != n {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
}

func addPolicyFlag(cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("policy", "", "`name` of the policy (default: the only one, or the one named default)")
	return cmd
}

// loadPolicies loads the configuration, and picks the policy that --policy names, or else all of them.
func loadPolicies(cmd *cobra.Command) (*config, []*policyConfig, error) {
	cfg, err := loadConfig(cmd.Flags())
	if err != nil {
		return nil, nil, err
	}
	if !cmd.Flags().Changed("policy") {
		return cfg, cfg.policies, nil
	}
	name, _ := cmd.Flags().GetString("policy")
	p, err := cfg.policy(name)
	return cfg, []*policyConfig{p}, err
}

func (cfg *config) policy(name string) (*policyConfig, error) {
	var names []string
	for _, p := range cfg.policies {
		if p.name == name {
			return p, nil
		}
		names = append(names, p.name)
	}
	return nil, fmt.Errorf("--policy must be one of: %s", strings.Join(names, ", "))
}

// withPolicyAndText runs a command on one policy and one argument. The argument "-" means
// standard input, which keeps it out of the shell's history.
func withPolicyAndText(do func(*cobra.Command, *config, *policyConfig, string) error) func(*cobra.Command, []string) error {
	return func(cmd *cobra.Command, args []string) error {
		cfg, policies, err := loadPolicies(cmd)
		if err == nil && len(policies) > 1 {
			policies = make([]*policyConfig, 1)
			policies[0], err = cfg.policy(defaultPolicy)
		}
		if err != nil {
			return err
		}
		if args[0] != "-" {
			return do(cmd, cfg, policies[0], args[0])
		}
		text, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), 1<<20))
		if err != nil {
			return err
		}
		return do(cmd, cfg, policies[0], strings.TrimRight(string(text), "\r\n"))
	}
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: wantArgs(0),
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "oncegate", buildVersion()) },
	}
}
