package main

import (
	"bytes"
	"os/exec"
	"regexp"
	"strings"
	"testing"
	"time"

	"github.com/spf13/pflag"

	"oncegate/internal/cli"
	"oncegate/internal/expect"
	"oncegate/internal/testserver"
	"oncegate/recipes"
)

// mandoc fails the test if it finds anything wrong with the page. It returns the text without its bold and its line breaks.
func mandoc(t *testing.T, page []byte) string {
	cmd := exec.Command(testserver.Program(t, "mandoc"), "-W", "warning", "-T", "ascii", "-O", "width=1000")
	cmd.Stdin = bytes.NewReader(page)
	output, err := cmd.CombinedOutput()
	if err != nil {
		t.Fatalf("%v\n%s", err, output)
	}
	return oneLine(regexp.MustCompile(".\b").ReplaceAllString(string(output), ""))
}

func oneLine(text string) string { return strings.Join(strings.Fields(text), " ") }

func TestThePageShowsEveryCommandFlagAndRecipeAsItIsTyped(t *testing.T) {
	var page bytes.Buffer
	expect.Must(0, write(&page, "v1.2.3", time.Now()))
	shown := mandoc(t, page.Bytes())
	expect.In(t, shown, "oncegate v1.2.3", "--max-age time", "(default: 30m)")
	for _, command := range cli.Root(cli.Core{}).Commands() {
		expect.In(t, shown, "oncegate "+command.Use, oneLine(command.Long), oneLine(command.Example))
		for _, flags := range []*pflag.FlagSet{command.LocalFlags(), command.InheritedFlags()} {
			flags.VisitAll(func(f *pflag.Flag) { expect.In(t, shown, "--"+f.Name+" ") })
		}
	}
	for _, recipe := range recipes.All() {
		expect.In(t, shown, recipe.Name+" "+recipe.Summary())
	}
}

func TestNoTextIsTakenForACommandOfRoff(t *testing.T) {
	plain := ".env holds \\fB\n'quoted' --flag"
	expect.In(t, mandoc(t, []byte(".TH A 1 2026-01-01\n.SH NAME\n"+text(plain)+"\n")), oneLine(plain))
}
