package report

// This file gathers the lines about some links, and tell.go prints them.

import (
	"cmp"
	"io"
	"os"
	"slices"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

// These bound a story. Of more links it has the newest, and of more lines the first and the last.
const (
	mostLinks = 200
	mostLines = 50
)

// Query says whose story to tell. A line that matches any of its fields belongs to it.
type Query struct {
	Reference string // a line's id
	TokenIDs  []string
	Subject   string
	Policy    string // leaves out the other policies
}

func (q Query) matches(line audit.Line) bool {
	return q.Reference != "" && line.ID == q.Reference ||
		line.TokenID != "" && slices.Contains(q.TokenIDs, line.TokenID) ||
		q.Subject != "" && line.Subject == audit.Cut(q.Subject)
}

// story is what happened to one link. The lines that name no token make up one more.
type story struct {
	about   audit.Line // has what any line says of the link itself
	lines   []audit.Line
	leftOut int

	firstUse, lastUse, lastReplay audit.Line // each is zero if there was none
	lastRefusal                   audit.Line // that no restore could get past
}

// TokenOf is the token id in the line with that reference, which is "" if that request had no valid token.
func (logs *Logs) TokenOf(reference string) string {
	for line := range logs.lines(reference) {
		if line.ID == reference {
			return line.TokenID
		}
	}
	return ""
}

// PoliciesOf finds the policy under which a file has each of these tokens. A use counts before any other request.
func PoliciesOf(path string, tokenIDs ...string) (byTokenID map[string]string) {
	file, err := os.Open(path)
	if err != nil {
		return nil
	}
	defer file.Close()
	byTokenID = map[string]string{}
	logs := Logs{Files: []File{{Name: path, Reader: file}}}
	for line := range logs.lines(tokenIDs...) {
		isWanted := line.TokenID != "" && slices.Contains(tokenIDs, line.TokenID)
		isChecked := line.Action == "" || line.Action == audit.Issue // Another action has whatever id it was given.
		if isWanted && isChecked && (byTokenID[line.TokenID] == "" || isUse(line)) {
			byTokenID[line.TokenID] = line.Policy
		}
	}
	return byTokenID
}

// Tell prints the story of each link that the query finds, and reports whether there was one.
func (logs *Logs) Tell(out io.Writer, q Query) (found bool) {
	var stories []*story
	byToken := map[string]*story{}
	linksLeftOut := false
	for line := range logs.lines() {
		if isBroadRevocation(line) {
			addWhereItCovers(line, stories, q.Reference)
		}
		s := byToken[line.TokenID]
		isWanted := q.matches(line) || s != nil && line.TokenID != ""
		if !isWanted || q.Policy != "" && line.Policy != q.Policy {
			continue
		}
		if s == nil {
			s = &story{about: line}
			byToken[line.TokenID] = s
			stories = append(stories, s)
		}
		if len(stories) > mostLinks {
			delete(byToken, stories[0].about.TokenID)
			stories, linksLeftOut = stories[1:], true
		}
		s.add(line, q.Reference)
	}

	tell(out, stories, q.Reference, linksLeftOut)
	logs.printFaults(out)
	return len(stories) > 0
}

func isBroadRevocation(line audit.Line) bool {
	return isDone(line, audit.Revoke) && line.TokenID == ""
}

// addWhereItCovers misses a link that has no line yet. If that is asked for later, its own line says revoked.
func addWhereItCovers(revocation audit.Line, stories []*story, reference string) {
	for _, s := range stories {
		isOfSubject := revocation.Subject == "" || revocation.Subject == s.about.Subject
		if s.about.TokenID != "" && revocation.Policy == s.about.Policy && isOfSubject {
			s.add(revocation, reference)
		}
	}
}

func (s *story) add(line audit.Line, reference string) {
	s.about.Subject = cmp.Or(s.about.Subject, line.Subject)
	s.about.IssuedAt = cmp.Or(s.about.IssuedAt, line.IssuedAt)
	if isUse(line) {
		s.about.Policy = line.Policy
	}
	s.lines = append(s.lines, line)
	if len(s.lines) > mostLines {
		spare := mostLines / 2
		if s.lines[spare].ID == reference {
			spare++
		}
		s.lines = slices.Delete(s.lines, spare, spare+1)
		s.leftOut++
	}

	// The line that was asked about stays the one that is explained.
	replaces := func(kept audit.Line) bool { return reference == "" || kept.ID != reference }
	switch {
	case isUse(line):
		if s.firstUse.Time.IsZero() || line.Time.Before(s.firstUse.Time) {
			s.firstUse = line
		}
		if !line.Time.Before(s.lastUse.Time) {
			s.lastUse = line
			s.lastRefusal = audit.Line{} // A setting has changed since.
		}
	case isReplay(line) && replaces(s.lastReplay):
		s.lastReplay = line
	}
	if line.Action == "" && is(line.Result, result.Expired, result.Revoked, result.StateLost) {
		s.lastRefusal = line
	}
}
