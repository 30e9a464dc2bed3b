// Package cli is the command line: its commands, flags, help and exit statuses.
package cli

import (
	"context"
	"errors"
	"fmt"
	"io"
	"os"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"oncegate/internal/failure"
	"oncegate/internal/settings"
)

// Call is what the user typed.
type Call struct {
	Context    context.Context
	Flags      *pflag.FlagSet // the settings
	Text       string         // the command's argument
	Policy     string
	Dev, Ready bool
}

// Actions do the work of the commands.
type Actions struct {
	Version                                         string
	Serve, Sign, Inspect, Check, Purge, Healthcheck func(Call) error
}

// Run returns the exit status.
func Run(ctx context.Context, actions Actions) int {
	err := Root(actions).ExecuteContext(ctx)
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
func Root(actions Actions) *cobra.Command {
	root := serveCommand(actions)
	root.Use, root.Version = "oncegate", actions.Version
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
	root.AddCommand(commands(actions)...)
	return root
}

// bind makes cmd run an action. It takes one argument if its Use names one, and "-" for that
// means standard input, which keeps it out of the shell's history.
func bind(action func(Call) error, cmd *cobra.Command) *cobra.Command {
	cmd.Args = func(cmd *cobra.Command, args []string) error {
		if len(args) != strings.Count(cmd.Use, " ") {
			return fmt.Errorf("usage: %s", cmd.UseLine())
		}
		return nil
	}
	cmd.RunE = func(cmd *cobra.Command, args []string) error {
		call := Call{Context: cmd.Context(), Flags: cmd.Flags(), Text: strings.Join(args, "")}
		// A command that lacks one of these flags gets its zero value.
		call.Policy, _ = call.Flags.GetString("policy")
		call.Dev, _ = call.Flags.GetBool("dev")
		call.Ready, _ = call.Flags.GetBool("ready")
		if call.Text == "-" {
			text, err := io.ReadAll(io.LimitReader(os.Stdin, 1<<20))
			if err != nil {
				return err
			}
			call.Text = strings.TrimRight(string(text), "\r\n")
		}
		if call.Dev {
			return inThrowAwayFolder(call, action)
		}
		return action(call)
	}
	return cmd
}
