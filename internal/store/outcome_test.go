package store

import (
	"testing"
	"time"

	"oncegate/internal/expect"
)

func TestWhichRefusalWins(t *testing.T) {
	used, window := time.UnixMilli(1), Terms{Window: time.Minute}
	for name, c := range map[string]struct {
		found Findings
		want  Outcome
	}{
		"none":                       {Findings{}, Outcome{State: Fresh}},
		"all at once":                {Findings{Revoked: true, Spent: true, Unregistered: true, Fenced: true, Terms: window}, Outcome{State: Revoked}},
		"spent":                      {Findings{Spent: true, FirstUse: used, Terms: window}, Outcome{State: Spent, FirstUse: used, Terms: window}},
		"spent, under laxer terms":   {Findings{Spent: true, Terms: Terms{Window: time.Hour, MoreUses: true}}, Outcome{State: Spent, Terms: window}},
		"spent, and perhaps before":  {Findings{Spent: true, FirstUse: used, Terms: window, Fenced: true}, Outcome{State: Spent, FirstUse: used}},
		"spent, and its row is gone": {Findings{Spent: true, Terms: window, Unregistered: true}, Outcome{State: Spent}},
		"no row, and perhaps lost":   {Findings{Unregistered: true, Fenced: true}, Outcome{State: Unknown}},
		"perhaps run out":            {Findings{Outlived: true}, Outcome{State: Lost, Outlived: true}},
		"perhaps lost":               {Findings{Fenced: true}, Outcome{State: Lost}},
	} {
		expect.Equal(t, name, c.found.Outcome(&Claim{Terms: window}), c.want)
	}
}
