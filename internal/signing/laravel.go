package signing

import (
	"cmp"
	"crypto/hmac"
	"crypto/rand"
	"crypto/sha256"
	"encoding/hex"
	"encoding/json"
	"errors"
	"fmt"
	"net/url"
	"regexp"
	"slices"
	"strconv"
	"strings"
	"time"

	"oncegate/internal/client"
)

// laravel is the URL that URL::temporarySignedRoute gives.
var laravel = Kind{
	Name:         "laravel",
	SubjectField: "user_id",
	ObjectsOnly:  true,
	OnlyExpiry:   true,
	TokenIn:      signedURL,
	open:         openLaravel,
	separator:    "signature=",
	shape:        regexp.MustCompile(`[?&;]signature=[0-9a-f]{64}`),
	explain:      explainLaravel,
}

var (
	origin = regexp.MustCompile(`^(?i)https?://([^/?#@]+)`)
	hexMAC = regexp.MustCompile(`[0-9a-f]{64}`)
	// What HTML makes of &, each time that it is escaped. Traefik then turns the semicolon into another &.
	htmlAmpersand = regexp.MustCompile(`&((amp|%23(0*38|[xX]0*26))(;|%3[Bb]|&))+`)
	// Laravel routes on what follows /index.php, however that is percent-encoded.
	phpScript = regexp.MustCompile(`(?i)^/+(i|%69)(n|%6e)(d|%64)(e|%65)(x|%78)(\.|%2e)(p|%70)(h|%68)(p|%70)`)
)

type laravelFormat struct {
	baseURL string // empty if the URLs are signed as relative
	secrets []string
	ignored ignoredParams
	maxAge  time.Duration
	signers []string
}

func openLaravel(r *reader) Format {
	r.choice("algorithm", "sha256", "sha256")
	f := &laravelFormat{
		baseURL: strings.TrimSuffix(r.text("base_url", ""), "/"),
		secrets: r.secrets(),
		ignored: readIgnoredParams(r),
		maxAge:  r.read.MaxAge,
	}
	if origin.FindString(f.baseURL) != f.baseURL {
		r.Fault("base_url", "must be a scheme and a host with no path, such as https://example.com")
		return nil
	}
	for _, secret := range f.secrets { // Laravel does not decode a key that starts with base64:.
		f.signers = append(f.signers, fingerprint([]byte(secret), "laravel"))
	}
	return f
}

// signedURL takes the whole URI for the token, if it may have a signature.
func signedURL(r client.Request) string {
	if !strings.Contains(r.Query(), "signature") {
		return ""
	}
	return r.URI
}

func (f *laravelFormat) Signers() []string { return f.signers }

// Shape allows few repairs, and none that drops a parameter: the application reads its arguments from this very URL.
// Only the operator can say which parameters it does not read.
func (f *laravelFormat) Shape() Shape {
	return Shape{Separator: "signature", repairs: func(text string) []string {
		mended := htmlAmpersand.ReplaceAllLiteralString(without(text, isInvisible), "&")
		guesses := []string{mended, strings.ReplaceAll(mended, "=3D", "=")}
		return slices.DeleteFunc(guesses, func(guess string) bool { return guess == text })
	}}
}

// Verify takes every spelling that Laravel does, and gives them one id, from the MAC.
func (f *laravelFormat) Verify(raw string, _ client.Request) (Token, error) {
	link, _, hasFragment := strings.Cut(raw, "#")
	token, err := f.verify(link)
	if hasFragment && isDamage(err) { // Some web servers leave a # in the query.
		return f.verify(raw)
	}
	return token, err
}

func (f *laravelFormat) verify(raw string) (token Token, err error) {
	host := origin.FindString(raw)
	path, query, _ := strings.Cut(raw[len(host):], "?")
	for _, signed := range f.ignored.signedQueries(query) {
		token, err = f.verifyParts(host, path, signed)
		if !isDamage(err) {
			break
		}
	}
	return token, err
}

func (f *laravelFormat) verifyParts(host, path, query string) (Token, error) {
	query, signatures := withoutSignatures(query)
	switch {
	case len(host)+len(strings.Trim(path, "/"))+len(query) > MaxToken:
		return Token{}, ErrTooLarge
	case signatures == nil:
		return Token{}, ErrMalformed
	case host != "" && f.baseURL != "" && !strings.EqualFold(hostOf(host), hostOf(f.baseURL)):
		return Token{}, ErrBadSignature
	}
	for i, secret := range f.secrets {
		for _, signedPath := range []string{path, phpScript.ReplaceAllLiteralString(path, "")} {
			want := f.mac(secret, signedPath, query)
			for _, signature := range signatures {
				if hmac.Equal([]byte(signature), []byte(want)) {
					text := path + "?" + query + "&signature=" + want
					return readLaravel(Token{ID: tokenID(want), Signer: f.signers[i], Text: text}, query)
				}
			}
		}
	}
	return Token{}, ErrBadSignature
}

func hostOf(schemeAndHost string) string {
	_, host, _ := strings.Cut(schemeAndHost, "://")
	return strings.TrimSuffix(strings.TrimSuffix(host, ":443"), ":80")
}

// withoutSignatures finds the signature wherever it stands, and however often. Laravel's middleware
// trims what is around it, and mail may have broken it or joined text to it.
func withoutSignatures(query string) (rest string, signatures []string) {
	var kept []string
	for pair := range strings.SplitSeq(query, "&") {
		name, value, _ := strings.Cut(pair, "=")
		if name == "signature" {
			bare := without(Unescape(value), func(c rune) bool { return !isBase64(c) })
			signatures = append(signatures, hexMAC.FindString(bare))
		} else {
			kept = append(kept, pair)
		}
	}
	return strings.TrimRight(strings.TrimLeft(strings.Join(kept, "&"), "&"), "?"), signatures
}

func (f *laravelFormat) mac(secret, path, query string) string {
	signed := f.baseURL + "/" + strings.Trim(path, "/")
	if f.baseURL != "" {
		signed = strings.TrimSuffix(signed, "/")
	}
	mac := hmac.New(sha256.New, []byte(secret))
	mac.Write([]byte(strings.TrimSuffix(signed+"?"+query, "?")))
	return hex.EncodeToString(mac.Sum(nil))
}

func readLaravel(token Token, query string) (Token, error) {
	fields := map[string]string{}
	for pair := range strings.SplitSeq(query, "&") { // The last of two with one name wins, as in PHP.
		name, value, _ := strings.Cut(pair, "=")
		fields[UnescapeQuery(name)] = UnescapeQuery(value)
	}
	seconds, err := strconv.ParseInt(fields["expires"], 10, 64)
	if err != nil || seconds <= 0 || seconds >= year10000 {
		return Token{}, fmt.Errorf("%w: it has no expiry, so make it with temporarySignedRoute", ErrBadPayload)
	}
	token.Expires = time.Unix(seconds, 0)
	token.Payload, err = json.Marshal(fields)
	return token, err
}

// Sign takes a path with its query, or a JSON object with a path and the query's parameters.
func (f *laravelFormat) Sign(payload string, now time.Time) (string, error) {
	target, fields := cmp.Or(Scalar([]byte(payload)), payload), AsObject(payload)
	if fields != nil {
		target = Scalar(fields["path"])
		delete(fields, "path")
	}
	link, err := url.Parse(target[len(origin.FindString(target)):])
	if err != nil || !strings.HasPrefix(link.Path, "/") || link.Host != "" {
		return "", errors.New(
			`give a path such as /unsubscribe?user_id=1, or an object such as {"path": "/unsubscribe", "user_id": 1}`,
		)
	}
	query := link.Query()
	for name, value := range fields {
		query.Set(name, cmp.Or(Scalar(value), strings.Trim(string(value), `"`)))
	}
	if query.Has("signature") || query.Has("expires") {
		return "", errors.New("oncegate chooses signature and expires")
	}
	query.Set("nonce", cmp.Or(query.Get("nonce"), rand.Text()))
	query.Set("expires", strconv.FormatInt(now.Add(f.maxAge).Unix(), 10))
	path, encoded := link.EscapedPath(), strings.ReplaceAll(query.Encode(), "+", "%20")
	return withinLimit(f.baseURL + path + "?" + encoded + "&signature=" + f.mac(f.secrets[0], path, encoded))
}

func explainLaravel(o Options, raw string, verify func(Options, string) error) string {
	linked := origin.FindString(raw)
	configured := strings.TrimSuffix(o.Values["base_url"], "/")
	bases := []string{""}
	for _, host := range []string{hostOf(linked), hostOf(configured)} {
		if host != "" {
			bases = append(bases, "https://"+host, "http://"+host)
		}
	}
	for _, base := range bases {
		switch {
		case isDamage(verify(o.with("base_url", base), raw[len(linked):])):
		case base == "":
			return "it was signed as a relative URL; remove base_url"
		case base == configured:
			return "it was signed for base_url, and the link names another host"
		default:
			return "it was signed for another scheme or host; if you expect that, set base_url: " + base
		}
	}
	added := addedParams(raw, func(link string) bool { return !isDamage(verify(o, link)) })
	if added != "" {
		return "the URL was altered after it was signed, and is valid without " + added + "; " +
			"if the application does not read that, list it in ignore_params"
	}
	if errors.Is(verify(o, raw), ErrMalformed) {
		return "a Laravel token is the whole URL, with its signature parameter"
	}
	return "the secret is not APP_KEY as it is typed, with its base64: in front; " +
		"or base_url is not the host that was signed; or the URL was altered"
}
