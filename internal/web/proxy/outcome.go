package proxy

import (
	"net/http"

	"oncegate/internal/decision"
)

// outcome tells the audit log how a request has ended, once.
type outcome struct {
	report  func(status int, settled decision.Settlement) // nil if there is no log, or if it has been told
	settled decision.Settlement
	status  int // of an answer whose body has yet to decide
}

// relaying tells the log as soon as the application's answer begins, unless its end can change what there is to say.
func (o *outcome) relaying(status int, settled decision.Settlement) {
	o.settled = settled
	o.status = status
	if settled.AtEnd == nil {
		o.answered(status)
	}
}

// relayed is called once the answer's body has been closed.
func (o *outcome) relayed() {
	if o.settled.AtEnd != nil {
		<-o.settled.Done
		o.settled = *o.settled.AtEnd
		o.answered(o.status)
	}
}

func (o *outcome) answered(status int) {
	if o.report != nil {
		o.report(status, o.settled)
		o.report = nil
	}
}

// from takes the status from an answer that the proxy writes itself.
func (o *outcome) from(w http.ResponseWriter) http.ResponseWriter { return outcomeWriter{w, o} }

type outcomeWriter struct {
	http.ResponseWriter
	outcome *outcome
}

func (w outcomeWriter) Unwrap() http.ResponseWriter { return w.ResponseWriter }

func (w outcomeWriter) WriteHeader(status int) {
	w.outcome.answered(status)
	w.ResponseWriter.WriteHeader(status)
}
