// Package decision holds the question that an entry point asks, and the answer that it gets.
// The decision itself is in verify.go, whose package cannot be imported.
package decision

import (
	"context"
	"errors"
	"net/http"
	"time"

	"oncegate/internal/client"
	"oncegate/internal/kept"
	"oncegate/internal/locate"
	"oncegate/internal/result"
	"oncegate/internal/settings"
	"oncegate/internal/signing"
	"oncegate/internal/store"
)

// Decider is what the API, forward auth, the proxy and the command inspect call.
// Decide has no error to return: whatever goes wrong is a verdict that refuses.
type Decider interface {
	Decide(Request) Verdict
}

// Settler is what the proxy calls for each request that has passed, before the client gets its answer.
type Settler interface {
	// Settle may replace the body of the Delivery's Answer, in order to see it on its way.
	Settle(Verdict, Delivery) Settlement
}

// LongestUse is how long the proxy waits for the application's answer, and so how long a use can be running.
const LongestUse = 5 * time.Minute

// ErrGivenUp ends a request whose client has gone, and whose place is needed. The application may still be at work.
var ErrGivenUp = errors.New("the proxy has stopped waiting for the answer to a client that has gone")

// These two headers pass between oncegate and the application, and never reach the client.
const (
	ReceiptHeader = "X-Token-Receipt"
	ReleaseHeader = "X-Token-Release"
)

// IDHeader has a Verdict's ID.
const IDHeader = "X-Token-Decision"

// MaxHeaderPayload is the most bytes of a payload that gateways can be relied on to carry in a header.
const MaxHeaderPayload = 4 << 10

// WhyOutlived explains a Verdict's Outlived to an operator.
const WhyOutlived = "max_age was raised, or mode changed, after the link was issued, " +
	"so the record of its use or its revocation may have run out; " +
	"that is no fence, and lifting one changes nothing; a new link will work"

// WhyUnknown explains a Settlement's OutcomeUnknown in the audit log, where the report looks for it.
const WhyUnknown = "the call got no answer, so its outcome is unknown"

// Purpose says what is asked about a request.
type Purpose int

const (
	// Admit asks whether a client's request may go on to the application. Gateways and the proxy ask this.
	Admit Purpose = iota
	// Verify is an application's own call, which names a token and spends it.
	Verify
	// Peek is the same call, and spends nothing.
	Peek
)

// Request is what an entry point knows of one request.
type Request struct {
	client.Request
	Purpose Purpose
	Policy  string // the one that the route names, or "" to choose it by the request
	Peer    string // the other end of the connection, which is the client's only if no gateway stands between

	// OtherMethod is for a request that came inside another, such as a gateway's. It is the method that is not Method.
	OtherMethod string
	// GatewayID is the same in each of a gateway's repeats of one request.
	GatewayID string
	// GatewayWithoutPages is the name of the gateway that asks, if that one cannot show a page to the client.
	GatewayWithoutPages string
	// ReadBody is set by the proxy, the one entry point that sees a client's body. It waits for as much of the
	// body as the policy lets it hold, and says whether there is more. It is called at most once.
	ReadBody func(*settings.Policy) (body []byte, more bool, err error)
	// Pause is set by the proxy too, the one entry point at which a request can wait for another.
	// It is called at most once. The context ends if the client goes, and resume ends the pause.
	Pause func() (clientWaits context.Context, resume func())
	// Fault is set if the entry point could not read the request, which is then refused.
	Fault error
}

// InProxy reports a request whose body oncegate can read, and whose answer it will see.
func (r Request) InProxy() bool { return r.ReadBody != nil }

// Verdict is a result, with the details that go into the answer. The zero Verdict refuses.
type Verdict struct {
	ID     string // names the decision's line in the audit log, and is empty if it has none
	Result result.Result
	Detail string           // replaces the result's usual message
	Policy *settings.Policy // nil if no policy guards the request
	At     time.Time
	Method string // the request's
	// OnTrial is set under enforce: false. The Result is then the one that would have been, and stops nothing.
	OnTrial bool

	// Given is the token as it stood in the request, and Token is set if its signature is valid.
	// Subject is set once the store has been asked. A refusal has them too, and its answer must show none.
	Given   string
	Token   signing.Token
	Subject string

	// These are set on a pass.
	IssuedAt, ExpiresAt time.Time
	Watch               *locate.Watch // must see the whole body on its way to the application, if the decision has not

	// These are set on a pass that spent the token.
	Use     *store.Marker
	Receipt string // only if release_on has asked
	// MayHaveCopy is worked out under release_on: redirect. The client may have repeated the token, as in ?next=.
	MayHaveCopy bool
	EndBy       time.Time // when the use stops running, whatever the application does
	Ended       func()    // is for Settle to call, unless it is nil

	// These are set only in the proxy.
	Browser client.Browser
	Sender  *kept.Sender   // nil unless a browser has brought its secret, or a caller its key
	Cookies []*http.Cookie // go to the client with whatever answer it gets
	Answer  *kept.Answer   // is what a Repeated request gets, and must be closed
	// Answered is nil unless there is an audit log. The proxy calls it once, with the status that the client gets.
	Answered func(status int, settled Settlement)

	FirstUse time.Time // on a replay, if the store knows it
	Earlier  Earlier   // on a replay, what else is known of the use that came first
	Outlived bool      // the result is state_lost because a setting has changed, and lifting a fence would not help

	NoCaller    bool // the result is missing because nothing says whose idempotency key it is
	FirstStatus int  // of the call whose answer a retry cannot get
}

// LetsThrough reports that the request goes on to the application.
func (v *Verdict) LetsThrough() bool { return v.Result.Passes() || v.OnTrial }

// Earlier is what a person can be told about the use of a link that came before their request.
type Earlier int

// What can be known of that use.
const (
	UsedBySomeone Earlier = iota
	StillRunning
	WorkedHere      // this browser made it, and the application reported no error
	UnconfirmedHere // this browser made it, and got an error or no answer
	TooManyTries    // it stands only because the token had been released max_releases times
)

// Delivery is what became of a request that the proxy let through.
type Delivery struct {
	Answer     *http.Response // nil if the application gave none
	NeverSent  bool           // not one byte of the request left the proxy
	ClientLeft bool           // the client hung up and so broke the request off, which explains why there is no answer
	CutOff     bool           // the proxy broke the request off at a second token, which explains it too

	// BodyStreams is set with an Answer if the request's body was not held whole, and so can still break off.
	BodyStreams bool
}

// Settlement is what the proxy has still to do after a Delivery.
type Settlement struct {
	Released bool           // the use is undone, or is a turn that will be when the answer ends
	Cookies  []*http.Cookie // go to the client with the application's answer
	// OutcomeUnknown is set for a call with an idempotency key that was sent, and got no answer.
	OutcomeUnknown bool
	// Done is nil unless the answer's body must be read even if the client hangs up. It is closed when that ends.
	Done <-chan struct{}
	// AtEnd is nil unless the answer's body decides what becomes of the use. It can be read once Done is closed.
	AtEnd *Settlement
}
