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
	root.AddCommand(serveCommand(), signCommand(), inspectCommand(), checkCommand(), healthcheckCommand(), versionCommand())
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

// loadPolicy loads the configuration, and picks the policy that the command is about.
func loadPolicy(cmd *cobra.Command) (*config, *policyConfig, error) {
	cfg, err := loadConfig(cmd.Flags())
	if err != nil {
		return nil, nil, err
	}
	p, err := pickPolicy(cmd, cfg)
	return cfg, p, err
}

func pickPolicy(cmd *cobra.Command, cfg *config) (*policyConfig, error) {
	name, _ := cmd.Flags().GetString("policy")
	var names []string
	for _, p := range cfg.policies {
		if p.name == cmp.Or(name, defaultPolicy) || name == "" && len(cfg.policies) == 1 {
			return p, nil
		}
		names = append(names, p.name)
	}
	return nil, fmt.Errorf("--policy must be one of: %s", strings.Join(names, ", "))
}

// argument is the command's one argument, or standard input for "-", which keeps it out of shell history.
func argument(cmd *cobra.Command, args []string) (string, error) {
	if args[0] != "-" {
		return args[0], nil
	}
	text, err := io.ReadAll(io.LimitReader(cmd.InOrStdin(), 1<<20))
	return strings.TrimRight(string(text), "\r\n"), err
}

func versionCommand() *cobra.Command {
	return &cobra.Command{
		Use: "version", Short: "Print the version", Args: wantArgs(0),
		Run: func(cmd *cobra.Command, _ []string) { fmt.Fprintln(cmd.OutOrStdout(), "oncegate", buildVersion()) },
	}
}
