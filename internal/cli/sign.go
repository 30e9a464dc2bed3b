package cli

import (
	"errors"
	"fmt"

	"github.com/spf13/cobra"

	"oncegate/internal/decision"
	"oncegate/internal/settings"
	"oncegate/internal/store"
)

func (core Core) signCommand() *cobra.Command {
	return core.bindOnePolicy(sign, &cobra.Command{
		Use:   "sign PAYLOAD",
		Short: "Print a new token",
		Long: "Print a token for PAYLOAD, and nothing else. With - it reads standard input.\n" +
			"A JSON object with no nonce field gains a random one, so that no two tokens are alike.\n" +
			"In registry mode, PAYLOAD names the user, and the token's row is inserted.",
		Example: `  oncegate sign --policy reset '{"user_id": 123}'`,
	})
}

func sign(c call, cfg *settings.Config, p *settings.Policy) error {
	var withStore []*settings.Policy
	if p.Store.Registry { // Only a registry needs its store to issue a token.
		withStore = append(withStore, p)
	}
	gate, err := c.OpenGate(cfg, false, withStore...)
	if err != nil {
		return err
	}
	defer gate.Close()
	policy, _ := gate.Policy(p.Name)
	issued, err := policy.Issue(c.ctx, c.argument)
	if err == nil {
		fmt.Println(issued.Token)
	} else if errors.Is(err, store.ErrRejected) {
		return decision.Failure(err)
	}
	return err
}
