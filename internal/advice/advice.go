// Package advice tells the operator of mistakes in a gateway's or an application's setup.
package advice

import (
	"log/slog"
	"sync"

	"oncegate/internal/result"
)

// Log writes each piece of advice once. Advice must quote nothing from a request, or the log could grow without end.
type Log struct {
	said sync.Map
}

// Warn logs what happened and what to do about it, unless that advice has been logged before.
func (l *Log) Warn(message, advice string) {
	_, said := l.said.LoadOrStore(advice, true)
	if !said {
		slog.Warn(message, "advice", advice)
	}
}

// Refuse gives the refusal for a request that shows a mistake in a gateway's file.
// It also logs the advice, since nginx shows an answer's body to no one.
func (l *Log) Refuse(advice string) result.Refusal {
	l.Warn("a request was refused", advice)
	return result.Refusal{Result: result.Missing, Detail: advice}
}
