package report

import (
	"cmp"
	"fmt"
	"io"
	"regexp"
	"slices"
	"strings"
	"text/tabwriter"

	"oncegate/internal/audit"
	"oncegate/internal/result"
)

// fitsCommand keeps a file's text out of a command that a person will paste into a shell.
var fitsCommand = regexp.MustCompile(`^[\w.][\w.-]* [0-9a-f]{64}$`)

var verdicts = map[cause]string{
	scanner: "The use before it looks like a mail scanner's, though a stranger could look the same.",
	lateProgram: "The use before it was no browser's, and came well after the link was issued. " +
		"Unless it is a known mail scanner, take it for a stranger.",
	unnamed:     "The application asked for itself, so only its own log can say who sent each request.",
	formPage:    "That was the same address and program, with a form, so probably the link's owner.",
	failedTry:   "That was the same address and program, trying again, so probably the link's owner.",
	doubleClick: "That was the same address and program within seconds, as in a double click.",
	openedAgain: "That was the same address and program, so probably the link's owner.",
	someoneElse: "That was another address or program. If the owner does not recognise the use, a stranger made it.",
}

func tell(out io.Writer, stories []*story, reference string, linksLeftOut bool) {
	if linksLeftOut {
		fmt.Fprintf(out, "These are the newest %d links. Use --link for an older one.\n\n", mostLinks)
	}
	for i, s := range stories {
		if i > 0 {
			fmt.Fprintln(out)
		}
		slices.SortStableFunc(s.lines, func(a, b audit.Line) int { return a.Time.Compare(b.Time) })

		printHeading(out, s.about)
		s.printLines(out, reference)
		if s.about.TokenID != "" {
			s.printUses(out)
			s.printNextStep(out)
		}
	}
}

func printHeading(out io.Writer, about audit.Line) {
	show := func(name, value string) {
		if value != "" {
			fmt.Fprintf(out, "%-9s %s\n", name+":", plain(value))
		}
	}
	show("token id", cmp.Or(about.TokenID, "none, since these lines name no valid token"))
	show("policy", about.Policy)
	show("subject", about.Subject)
	if !about.IssuedAt.IsZero() {
		show("issued", when(about.IssuedAt))
	}
}

func (s *story) printLines(out io.Writer, reference string) {
	table := tabwriter.NewWriter(out, 0, 0, 2, ' ', 0)
	fmt.Fprintln(table, "\nTIME\tREFERENCE\tWHAT HAPPENED\tREQUEST\tCLIENT\tPROGRAM")
	var details []string
	for _, line := range s.lines {
		id := plain(line.ID)
		if line.ID == reference && reference != "" {
			id += " *"
		}
		request := strings.TrimSpace(line.Method + " " + line.Route)
		fmt.Fprintf(table, "%s\t%s\t%s\t%s\t%s\t%s\n", when(line.Time), id, happened(line),
			plain(cmp.Or(request, "-")), plain(cmp.Or(line.Client, "-")), plain(cmp.Or(line.UserAgent, "-")))

		detail := line.Detail
		if s.about.TokenID == "" && line.Action == "" {
			detail = cmp.Or(detail, result.RefusalNamed(line.Result).Message())
		}
		if detail != "" {
			details = append(details, plain(line.ID+": "+detail))
		}
	}
	_ = table.Flush() // It fails only if no one reads the output.
	if s.leftOut > 0 {
		fmt.Fprintf(out, "Left out %s in the middle.\n", counted(s.leftOut, "line"))
	}
	if details != nil {
		fmt.Fprintf(out, "\n%s\n", strings.Join(details, "\n"))
	}
}

// wasGivenBack leaves out the end of a turn, since a person would take the word released for a failure.
func wasGivenBack(line audit.Line) bool { return line.Released && !line.Always }

func happened(line audit.Line) string {
	text := plain(line.Result)
	switch {
	case line.Action != "":
		return plain(line.Action) + " " + text
	case is(line.Result, result.OK) && !isUse(line):
		text = "looked at"
	case isRefusal(line.Result) && !line.Enforced:
		text += ", let through on trial"
	}
	if line.Status != 0 {
		text += fmt.Sprint(", ", line.Status)
	}
	if wasGivenBack(line) {
		text += ", released"
	}
	return text
}

func (s *story) printUses(out io.Writer) {
	fmt.Fprintln(out)
	switch {
	case !s.firstUse.Time.IsZero():
		fmt.Fprintln(out, "First used", describeUse(s.firstUse))
	case !s.lastReplay.FirstUse.IsZero():
		fmt.Fprintf(out, "The store says that it was used at %s. That line is not in these files: "+
			"add the older ones and those of any other oncegate process.\n", when(s.lastReplay.FirstUse))
	default:
		fmt.Fprintln(out, "These files have no use of it.")
	}
	if s.lastUse != s.firstUse {
		fmt.Fprintln(out, "Last used", describeUse(s.lastUse))
	}

	// The replay is compared with the use that refused it.
	var before audit.Line
	for _, line := range append(slices.Clip(s.lines), s.firstUse, s.lastUse) {
		if isUse(line) && !line.Time.After(s.lastReplay.Time) && !line.Time.Before(before.Time) {
			before = line
		}
	}
	if isUse(before) {
		verdict := verdicts[causeOf(visitOf(before), visitOf(s.lastReplay))]
		fmt.Fprintf(out, "Asked for again at %s. %s\n", when(s.lastReplay.Time), verdict)
	}
}

func describeUse(use audit.Line) string {
	text := "at " + when(use.Time)
	if !use.IssuedAt.IsZero() {
		text += ", " + span(use.Time.Sub(use.IssuedAt)) + " after it was issued"
	}
	text += fmt.Sprintf(", from %s, with %s.", plain(cmp.Or(use.Client, "an unknown address")), program(use.UserAgent))
	if use.Status != 0 {
		text += fmt.Sprintf(" The answer was %d.", use.Status)
	}
	if wasGivenBack(use) {
		text += " That use was released."
	}
	return text
}

// printNextStep goes by the files alone. restore checks for itself.
func (s *story) printNextStep(out io.Writer) {
	isSpent, isRevoked := false, false
	for _, line := range s.lines {
		switch {
		case isUse(line):
			isSpent = !line.Released
		case isReplay(line) && !s.lastUse.Released, isUnknown(line):
			isSpent = true
		case isDone(line, audit.Restore, audit.Release):
			isSpent = false
		case isDone(line, audit.Revoke):
			isRevoked = true
		}
	}

	arguments := s.about.Policy + " " + s.about.TokenID
	switch {
	case isRevoked || !s.lastRefusal.Time.IsZero():
		fmt.Fprintf(out, "It is refused as %s, unless a setting or a fence has changed since. "+
			"No restore gets past that. Send a new link.\n",
			plain(cmp.Or(s.lastRefusal.Result, result.Revoked.String())))
	case s.lastUse.Always:
		fmt.Fprintln(out, "Under release_on: always, only the application knows whether it is used up, "+
			"so go by the application's answers.")
	case !isSpent:
		fmt.Fprintln(out, "By these files, no use of it stands.")
	case fitsCommand.MatchString(arguments):
		fmt.Fprintln(out)
		fmt.Fprintln(out, "If the action has happened, leave it spent. "+
			"If it is a link that a stranger may have, send a new one.")
		fmt.Fprintln(out, "To let it pass once more, run this with the server's --config:")
		fmt.Fprintln(out, "  oncegate restore --policy", arguments)
	}
}
