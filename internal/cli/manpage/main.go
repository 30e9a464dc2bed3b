// Manpage prints oncegate(1). It takes the commands and flags from the program's own help, so the two cannot differ.
package main

import (
	_ "embed"
	"flag"
	"io"
	"log"
	"os"
	"regexp"
	"strings"
	"text/template"
	"time"

	"github.com/spf13/pflag"

	"oncegate/internal/cli"
	"oncegate/recipes"
)

//go:embed page.roff
var source string

func main() {
	version := flag.String("version", "dev", "the version that the page describes")
	flag.Parse()
	err := write(os.Stdout, *version, time.Now())
	if err != nil {
		log.Fatal(err)
	}
}

func write(w io.Writer, version string, date time.Time) error {
	page := template.New("page").Funcs(template.FuncMap{"text": text, "options": options})
	return template.Must(page.Parse(source)).Execute(w, map[string]any{
		"Version": version, "Date": date.Format(time.DateOnly), "Root": cli.Root(cli.Core{}), "Recipes": recipes.All(),
	})
}

var (
	escapes = strings.NewReplacer(`\`, `\e`, "-", `\-`, "'", `\(aq`)
	// To roff, a line that starts with a dot is a command, and one that starts with a space breaks the paragraph.
	lineStart = regexp.MustCompile(`(?m)^ *`)
)

// text makes roff print a text as it stands, so that a command can be copied from the page.
func text(plain string) string {
	return lineStart.ReplaceAllLiteralString(escapes.Replace(plain), `\&`)
}

type option struct{ Name, Value, Usage, Default string }

func options(flags *pflag.FlagSet) (all []option) {
	flags.VisitAll(func(f *pflag.Flag) {
		o := option{Name: "--" + f.Name}
		o.Value, o.Usage = pflag.UnquoteUsage(f)
		if o.Value != "" {
			o.Default = f.DefValue
		}
		all = append(all, o)
	})
	return all
}
