package cli

// These commands act on one link, straight in its store. They need no running server and no admin token.

import (
	"cmp"
	"context"
	"fmt"
	"os"
	"os/user"
	"time"

	"github.com/spf13/cobra"

	"oncegate/internal/audit"
	"oncegate/internal/failure"
	"oncegate/internal/settings"
	"oncegate/internal/store"
	"oncegate/internal/web/admin"
)

// joinPatience covers the wait of a process that has just joined a Redis, and a roll call that may be going on.
const joinPatience = 8 * time.Second

// linkAction is what one of these commands does.
type linkAction struct {
	name string // as in the audit log
	do   func(context.Context, admin.Policy, admin.Target) error
	done string
}

func (core Core) restoreCommand() *cobra.Command {
	restore := linkAction{
		name: audit.Restore,
		do:   func(ctx context.Context, p admin.Policy, what admin.Target) error { return p.Restore(ctx, what) },
		done: "restored; it passes once more, provided that it has not expired and is not revoked",
	}
	return core.bindLinkAction(restore, &cobra.Command{
		Use:   "restore LINK",
		Short: "Let a spent link, key or delivery pass once more",
		Long: "Let a spent link pass once more. If a stranger may have it, send a new link instead.\n" +
			"It refuses a link that is revoked, expired or fenced, or whose use is still running.",
		Example: "  oncegate restore --config oncegate.yaml 'https://example.com/reset?token=...'",
	})
}

func (core Core) revokeCommand() *cobra.Command {
	revoke := linkAction{
		name: audit.Revoke,
		do: func(ctx context.Context, p admin.Policy, what admin.Target) error {
			_, err := p.Revoke(ctx, admin.Revocation{Token: what.Token, TokenID: what.TokenID})
			return err
		},
		done: "revoked",
	}
	return core.bindLinkAction(revoke, &cobra.Command{
		Use:     "revoke LINK",
		Short:   "Withdraw a link, so that it never passes again",
		Long:    "Withdraw a link, so that it is refused everywhere from the next request on. This cannot be undone.",
		Example: "  oncegate revoke --config oncegate.yaml 'https://example.com/reset?token=...'",
	})
}

func (core Core) bindLinkAction(action linkAction, cmd *cobra.Command) *cobra.Command {
	cmd.Long += "\nLINK may also be a token, a token id, or - for standard input. For a key or a webhook, give the " +
		"token id.\nRun it with the server's settings."
	cmd.Flags().String("policy", "", "`name` of the policy (default: the one that the link or the id belongs to)")
	cmd.Flags().String("as", "", "`id` or token, where 64 hex digits could be either")
	return core.bind(action.run, cmd)
}

func (action linkAction) run(c call) error {
	cfg, policies, err := c.policies()
	if err != nil {
		return err
	}
	p, what, err := c.target(cfg, policies)
	if err != nil {
		return err
	}
	gate, err := c.visit(cfg, p)
	if err != nil {
		return failure.Mark(err)
	}
	defer gate.Close()
	log := gate.AuditLog()
	err = openExisting(log, cfg.AuditLog)
	if err != nil {
		const advice = "nothing was done, since it could not be logged; use the server's folder and user"
		return failure.Mark(fmt.Errorf("%s: %w", advice, err))
	}

	line := audit.NewAction(action.name, p.Name)
	line.UserAgent = "oncegate " + action.name + ", run by " + operator()
	policy, _ := gate.ForAdmin(p.Name)
	what.Describe(policy, line)
	err = gate.ForCommand(p.Name).AwaitStore(c.ctx, joinPatience)
	if err == nil {
		err = action.do(c.ctx, policy, what)
	}
	log.WriteAction(line, err)
	logErr := log.Close()
	if logErr != nil {
		fmt.Fprintln(os.Stderr, "oncegate: warning: this is missing from the audit log:", logErr)
	}
	if err != nil {
		return failure.Mark(err)
	}
	show("policy", p.Name)
	show("token id", line.TokenID)
	show("result", action.done)
	return nil
}

// openExisting makes no file, which could be in the wrong folder, or one that the server's user cannot open.
func openExisting(log *audit.Log, path string) error {
	_, err := os.Stat(path)
	if err != nil && path != "" && path != audit.Stdout {
		return fmt.Errorf("audit_log: %w", err)
	}
	return log.Open(path)
}

// visit opens a policy's store, and leaves state_dir to the server. A command that another user runs
// would leave files there which the server cannot read, and a stale copy could raise a fence.
func (c call) visit(cfg *settings.Config, p *settings.Policy) (Gate, error) {
	err := findSQLiteFile(p)
	if err != nil { // A new file would take the revocation, and no server would see it.
		return nil, fmt.Errorf("use the server's store and state_dir, and its user: %w", err)
	}
	for _, each := range cfg.Policies {
		each.Store.StateDir = store.NoStateDir
	}
	return c.OpenGate(cfg, false, p)
}

func operator() string {
	name := fmt.Sprint("user ", os.Getuid())
	current, err := user.Current()
	if err == nil {
		name = current.Username
	}
	return cmp.Or(os.Getenv("SUDO_USER"), name)
}
