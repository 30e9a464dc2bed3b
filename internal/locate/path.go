package locate

import (
	"net/url"
	"regexp"
	"slices"
	"strings"

	"oncegate/internal/client"
	"oncegate/internal/fields"
	"oncegate/internal/signing"
)

var (
	quotedNamedPart = regexp.MustCompile(`\\\{\w+\\\}`) // a {name}, after regexp.QuoteMeta
	tokenSegment    = regexp.MustCompile(`([^/]*)\{token\}([^/]*)`)
	extension       = regexp.MustCompile(`\.[^.]+$`)
	// usualFormat is an ending that asks for a kind of answer, and so is no joined text.
	usualFormat = regexp.MustCompile(`^\.(json|xml|html|js|turbo_stream|pdf|csv|ics|txt|zip)$`)
)

// pathSource is path:/reset/{token}/, or path:/verify/{token...} for a token that holds slashes.
type pathSource struct {
	takesRest bool           // it ends with {token...}
	whole     *regexp.Regexp // matches the whole path, and captures the token
	start     *regexp.Regexp // the same without its last slash, and with any text behind it
	// before and after are the rest of the token's segment, cut at each other {name}.
	before, after []string

	pattern Pattern // as an item of paths
	segment int     // which segment has the token, or its start
}

func parsePathSource(text string) Source {
	takesRest := strings.HasSuffix(strings.TrimSuffix(text, "/"), "/{token...}")
	bare, token := text, "([^/]+)"
	if takesRest {
		bare, token = strings.Replace(text, "{token...}", "{token}", 1), "(.+)"
	}
	isValid := strings.HasPrefix(bare, "/") && strings.Count(bare, "{token}") == 1
	if !isValid || strings.Contains(bare, "?") || strings.Contains(bare, "{token...}") {
		return nil
	}
	// Each {name} stands for one segment, or a part of one.
	pattern := strings.Replace(regexp.QuoteMeta(bare), `\{token\}`, token, 1)
	pattern = "^" + quotedNamedPart.ReplaceAllLiteralString(pattern, "[^/]+")
	around := tokenSegment.FindStringSubmatch(bare)
	listed := newPattern(text)
	listed.ofSource = true
	return &pathSource{
		pattern:   listed,
		segment:   slices.IndexFunc(splitPath(bare), tokenSegment.MatchString),
		takesRest: takesRest,
		whole:     regexp.MustCompile(pattern + "$"),
		start:     regexp.MustCompile(strings.TrimSuffix(pattern, "/")),
		before:    namedPart.Split(around[1], -1),
		after:     namedPart.Split(around[2], -1),
	}
}

func pathSources(sources []Source) (paths []*pathSource) {
	for _, source := range sources {
		path, isPath := source.(*pathSource)
		if isPath {
			paths = append(paths, path)
		}
	}
	return paths
}

// PathsOf lists the paths that the sources name. They need a token just as those in the setting paths do.
func PathsOf(sources []Source) (patterns []Pattern) {
	for _, source := range pathSources(sources) {
		patterns = append(patterns, source.pattern)
	}
	return patterns
}

// decodedPath is a request's path, decoded and not cleaned.
// It is empty if it holds an encoded slash, on whose meaning applications differ.
func decodedPath(r client.Request) string {
	path := r.Path()
	decoded := signing.Unescape(path)
	if strings.Count(decoded, "/") != strings.Count(path, "/") {
		return ""
	}
	return decoded
}

func (*pathSource) SurvivesRedirect() bool { return true }

// names guesses the name of the route's parameter. Laravel's $request->token prefers the query and the body to it.
func (*pathSource) names() fields.Names { return tokenName }

func (*pathSource) plainName() string { return "token" }

func (p *pathSource) values(r *request, policy *Rules) ([]string, error) {
	if policy.IsOpaque {
		return p.inEveryReading(r, policy.Format)
	}
	path := decodedPath(r.Request)
	if p.takesRest {
		path = signing.Unescape(r.Path())
	}
	match := p.whole.FindStringSubmatch(path)
	if match == nil {
		return nil, nil
	}
	return match[1:], nil
}

// inDamagedPath finds a valid token in a path that has lost or gained its last slash, or has text joined on behind.
// It is the last resort, after every source has been asked for its exact place.
func inDamagedPath(r *request, format signing.Format, sources []Source) string {
	for _, source := range pathSources(sources) {
		match := source.start.FindStringSubmatch(signing.Unescape(r.Path()))
		if match == nil {
			continue
		}
		_, err := signing.Read(format, match[1], r.Request)
		if err == nil {
			return match[1]
		}
	}
	return ""
}

func (p *pathSource) search(s *search) error {
	for _, segment := range append(p.acrossSegments(s), s.longSegments...) {
		if !s.resembles(segment) {
			continue
		}
		for _, text := range p.candidatesIn(segment) {
			err := s.check(text)
			if err != nil {
				return err
			}
		}
	}
	return nil
}

// acrossSegments lists each run of segments that ends with a signature. A route
// such as Rails's verify/*token takes a token that holds slashes, whatever token_from says.
func (p *pathSource) acrossSegments(s *search) (texts []string) {
	format := s.policy.Format
	hasSignature := func(segment string) bool { return signing.HasSignature(format, segment) }
	if !p.takesRest && !format.Shape().HoldsSlashes || !slices.ContainsFunc(s.longSegments, hasSignature) {
		return nil
	}
	for _, reading := range s.readings {
		segments := strings.Split(reading, "/")
		for end, segment := range segments {
			if !hasSignature(segment) {
				continue
			}
			for start := end - 1; start > 0 && len(texts) <= mostCandidates*len(s.readings); start-- {
				texts = append(texts, strings.Join(segments[start:end+1], "/"))
			}
		}
	}
	return texts
}

// candidatesIn also reads the segment without an ending such as .json,
// which Rails takes for the format, whatever it is.
func (p *pathSource) candidatesIn(segment string) (texts []string) {
	for _, spelling := range []string{segment, extension.ReplaceAllLiteralString(segment, "")} {
		texts = append(texts, p.tokensIn(spelling, mostCandidates+1)...)
		texts = append(texts, spelling)
	}
	return texts
}

// tokensIn lists the parts of a segment that {token} could stand for, up to a number.
// There are several if it shares the segment with another {name}, since a token can hold a hyphen too.
func (p *pathSource) tokensIn(segment string, most int) (tokens []string) {
	opening := p.before[len(p.before)-1]
	closing := p.after[0]
	var starts, ends []int
	for i := range len(segment) + 1 {
		if strings.HasSuffix(segment[:i], opening) && (len(p.before) > 1 || i == len(opening)) {
			starts = append(starts, i)
		}
		if strings.HasPrefix(segment[i:], closing) && (len(p.after) > 1 || i == len(segment)-len(closing)) {
			ends = append(ends, i)
		}
	}
	for _, start := range starts {
		for i := len(ends) - 1; i >= 0 && ends[i] > start && len(tokens) < most; i-- {
			tokens = append(tokens, segment[start:ends[i]])
		}
	}
	return tokens
}

func (p *pathSource) rewrite(uri string, r repair) string {
	if usualFormat.MatchString(strings.TrimPrefix(r.given, r.token)) {
		return uri
	}
	path, query, hasQuery := strings.Cut(uri, "?")
	if p.takesRest {
		path = p.withRepairedRest(path, r)
	} else {
		path = p.withoutJoinedText(repairedSegments(path, r), r)
	}
	if hasQuery {
		return path + "?" + query
	}
	return path
}

// withRepairedRest ends a path with the token.
func (p *pathSource) withRepairedRest(path string, r repair) string {
	decoded := signing.Unescape(path)
	before, _, isInPath := strings.Cut(decoded, r.given)
	isExact := r.given == r.token && p.whole.MatchString(decoded)
	if !isInPath || isExact || !p.start.MatchString(decoded) {
		return path
	}
	return escapePath(before + r.token + p.lastSlash())
}

// lastSlash is "" unless the source's pattern ends with one.
func (p *pathSource) lastSlash() string {
	if strings.HasSuffix(p.pattern.Text, "/") {
		return "/"
	}
	return ""
}

func repairedSegments(path string, r repair) string {
	if r.given == r.token {
		return path
	}
	segments := strings.Split(path, "/")
	for i, segment := range segments {
		decoded := signing.Unescape(segment)
		if strings.Contains(decoded, r.given) {
			segments[i] = url.PathEscape(strings.Replace(decoded, r.given, r.token, 1))
		}
	}
	return strings.Join(segments, "/")
}

// withoutJoinedText ends a path as the source's pattern does, unless the policy lists the path as it is.
func (p *pathSource) withoutJoinedText(path string, r repair) string {
	decoded := signing.Unescape(path)
	start := p.start.FindString(decoded)
	if !strings.Contains(start, r.token) || p.isListedAsItIs(decoded, r.policy) {
		return path
	}
	return escapePath(start + p.lastSlash())
}

// isListedAsItIs leaves out this source's own item of Paths, which would also match a path that has lost its slash.
func (p *pathSource) isListedAsItIs(decoded string, policy *Rules) bool {
	matchesExactly := func(source *pathSource) bool { return source.whole.MatchString(decoded) }
	isOtherMatch := func(pattern Pattern) bool {
		return pattern.Text != p.pattern.Text && pattern.matches(foldedSegments(decoded))
	}
	return slices.ContainsFunc(pathSources(policy.Sources), matchesExactly) ||
		slices.ContainsFunc(policy.Paths, isOtherMatch)
}

func escapePath(decoded string) string {
	link := url.URL{Path: decoded}
	return link.EscapedPath()
}
