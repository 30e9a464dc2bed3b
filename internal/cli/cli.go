// Package cli is the command line: its commands, flags, help and exit statuses.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"log/slog"
	"os"
	"strings"
	"time"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"oncegate/internal/encoding"
	"oncegate/internal/failure"
	"oncegate/internal/listen"
	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/web"
	"oncegate/internal/web/admin"
	"oncegate/internal/web/proxy"
)

// Core is what the commands need from the top level, which cannot be imported.
type Core struct {
	Version    string
	LoadConfig func(*pflag.FlagSet) (*settings.Config, error)
	LoadListen func(*pflag.FlagSet) (address string, err error)
	OpenGate   func(cfg *settings.Config, readOnly bool, withStores ...*settings.Policy) (Gate, error)
}

// Gate is the running set of policies.
type Gate interface {
	web.Gate
	proxy.Gate
	// ForCommand takes the name of a policy that is in the configuration.
	ForCommand(name string) Policy
	// CountConnections adds a listener to the metrics, under the name of its setting.
	CountConnections(listener string, count listen.Counter)
	// Records says where the gate has kept its records since it was opened.
	Records() settings.Records
	// Start begins the work in the background, for as long as the gate serves.
	Start()
	// Reload switches to the configuration that load returns. After an error, the old one stays.
	Reload(ctx context.Context, load func() (*settings.Config, error)) error
	Close()
}

// Policy is what the commands need of a policy, beside what the admin routes do.
type Policy interface {
	// Issue signs a payload, and in registry mode inserts its row.
	Issue(ctx context.Context, payload string) (admin.Issued, error)
	// Check reaches the store, and lists what the operator should know about it.
	Check(context.Context) (store.Advice, error)
	// AwaitStore returns once a claim could be made. It waits only for a store that has asked for that.
	AwaitStore(ctx context.Context, patience time.Duration) error
	// Purge deletes a SQL store's old rows, from the registry_table too.
	Purge(context.Context) (deleted int64, err error)
}

// Run returns the exit status.
func Run(ctx context.Context, core Core) int {
	slog.SetDefault(slog.New(slog.DiscardHandler)) // Only serve keeps a log.
	err := Root(core).ExecuteContext(ctx)
	if err == nil {
		return 0
	}
	fmt.Fprintln(os.Stderr, "oncegate:", err)
	if failure.Is(err) {
		return 1
	}
	return 2
}

// Root is the program with its commands.
func Root(core Core) *cobra.Command {
	root := core.serveCommand()
	root.Use, root.Version = "oncegate", core.Version
	root.Long = "oncegate makes a link, an API call or a webhook act once. With no command, it serves.\n\n" +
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
		near := cmd.SuggestionsFor(args[0])
		if len(near) > 0 {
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
	root.AddCommand(
		core.serveCommand(),
		core.initCommand(),
		core.signCommand(),
		core.inspectCommand(),
		core.reportCommand(),
		core.restoreCommand(),
		core.revokeCommand(),
		core.checkCommand(),
		core.purgeCommand(),
		core.healthcheckCommand(),
		core.versionCommand(),
	)
	return root
}

// call is one run of a command, with what the user typed.
type call struct {
	Core
	ctx      context.Context
	flags    *pflag.FlagSet
	argument string
}

// bind makes cmd run a function. It takes one argument if its Use names one.
// The argument "-" means standard input, which keeps a token out of the shell's history.
func (core Core) bind(run func(call) error, cmd *cobra.Command) *cobra.Command {
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) != strings.Count(cmd.Use, " ") {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		c := call{core, cmd.Context(), cmd.Flags(), strings.Join(args, "")}
		if c.argument == "-" {
			text, err := io.ReadAll(io.LimitReader(os.Stdin, 1<<20))
			if err != nil {
				return err
			}
			c.argument = strings.TrimRight(string(encoding.AsUTF8(text)), "\r\n")
		}
		return run(c)
	}
	return cmd
}

// policiesCommand works on several policies, and policyCommand on one.
type (
	policiesCommand = func(call, *settings.Config, []*settings.Policy) error
	policyCommand   = func(call, *settings.Config, *settings.Policy) error
)

// bindPolicies is bind for a command that works on the policy that --policy names, or else on all of them.
func (core Core) bindPolicies(run policiesCommand, cmd *cobra.Command) *cobra.Command {
	cmd.Flags().String("policy", "", "`name` of one policy (default: all of them)")
	return core.bind(func(c call) error {
		cfg, policies, err := c.policies()
		if err != nil {
			return err
		}
		return run(c, cfg, policies)
	}, cmd)
}

// policies loads the configuration, and lists the policy that --policy names, or else all of them.
func (c call) policies() (*settings.Config, []*settings.Policy, error) {
	cfg, err := c.LoadConfig(c.flags)
	if err != nil {
		return nil, nil, err
	}
	name, _ := c.flags.GetString("policy")
	if name == "" {
		return cfg, cfg.Policies, nil
	}
	policies, err := named(cfg, name)
	return cfg, policies, err
}

// bindOnePolicy is bind for a command that works on a single policy.
func (core Core) bindOnePolicy(run policyCommand, cmd *cobra.Command) *cobra.Command {
	core.bindPolicies(func(c call, cfg *settings.Config, policies []*settings.Policy) (err error) {
		if len(policies) > 1 {
			policies, err = named(cfg, settings.DefaultPolicy)
			if err != nil {
				return err
			}
		}
		return run(c, cfg, policies[0])
	}, cmd)
	cmd.Flag("policy").Usage = "`name` of the policy (default: the only one, or the one named default)"
	return cmd
}

func named(cfg *settings.Config, name string) ([]*settings.Policy, error) {
	p := cfg.Policy(name)
	if p == nil {
		return nil, errNameOneOf(cfg.Policies)
	}
	return []*settings.Policy{p}, nil
}

func errNameOneOf(policies []*settings.Policy) error {
	var names []string
	for _, p := range policies {
		names = append(names, p.Name)
	}
	return fmt.Errorf("--policy must be one of: %s", strings.Join(names, ", "))
}

// readOnly opens one policy's store so that nothing in it is created or changed.
func (c call) readOnly(cfg *settings.Config, p *settings.Policy, use func(Gate) error) error {
	gate, err := c.OpenGate(cfg, true, p)
	if err != nil {
		return err
	}
	defer gate.Close()
	return use(gate)
}
