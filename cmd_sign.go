package main

import (
	"crypto/rand"
	"encoding/json"
	"fmt"
	"strings"
	"time"

	"github.com/spf13/cobra"
)

func signCommand() *cobra.Command {
	return addPolicyFlag(&cobra.Command{
		Use:   "sign PAYLOAD",
		Short: "Print a new token",
		Long: "Print a token for PAYLOAD, and nothing else. With - it reads standard input.\n" +
			"A JSON object with no nonce field gains a random one, so that no two tokens are alike.",
		Example: `  oncegate sign --policy reset '{"user_id": 123}'`,
		Args:    wantArgs(1),
		RunE: func(cmd *cobra.Command, args []string) error {
			_, p, err := loadPolicy(cmd)
			if err != nil {
				return err
			}
			payload, err := argument(cmd, args)
			if err != nil {
				return err
			}
			token, err := p.issue(payload, time.Now())
			if err == nil {
				fmt.Fprintln(cmd.OutOrStdout(), token)
			}
			return err
		},
	})
}

func (p *policyConfig) issue(payload string, now time.Time) (string, error) {
	if !p.signing.Text {
		payload = withNonce(payload)
	}
	return p.format.Sign(payload, now)
}

// withNonce edits the text, so that the user's order and digits stay as they are.
func withNonce(payload string) string {
	var object map[string]json.RawMessage
	if json.Unmarshal([]byte(payload), &object) != nil || object == nil || object["nonce"] != nil {
		return payload
	}
	open := strings.TrimSuffix(strings.TrimSpace(payload), "}")
	if len(object) > 0 {
		open += ","
	}
	return open + `"nonce":"` + rand.Text() + `"}`
}
