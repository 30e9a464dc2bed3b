package cli

import (
	"errors"
	"fmt"
	"slices"
	"strings"

	"github.com/spf13/cobra"
	"github.com/spf13/pflag"

	"oncegate/internal/settings"
	"oncegate/recipes"
)

func (Core) initCommand() *cobra.Command {
	return &cobra.Command{
		Use:   "init [RECIPE...]",
		Short: "Print a configuration for a well-known package's links, an API or a webhook",
		Long: "Print one configuration that is ready to edit, from the recipes that are named.\n" +
			"With no name, list the recipes. A setting that is given as a flag goes into the file.",
		Example:   "  oncegate init django-auth --upstream http://127.0.0.1:8000 > oncegate.yaml",
		ValidArgs: recipeNames(),
		Args:      cobra.ArbitraryArgs,
		RunE:      func(cmd *cobra.Command, names []string) error { return initConfig(cmd.Flags(), names) },
	}
}

func recipeNames() (names []string) {
	for _, recipe := range recipes.All() {
		names = append(names, recipe.Name)
	}
	return names
}

func initConfig(flags *pflag.FlagSet, names []string) error {
	if flags.Changed("config") {
		return errors.New("init reads no file and writes none; save what it prints, as in > oncegate.yaml")
	}
	if len(names) == 0 {
		for _, recipe := range recipes.All() {
			fmt.Printf("%-20s %s\n", recipe.Name, recipe.Summary())
		}
		return nil
	}

	chosen, err := recipesNamed(names)
	if err != nil {
		return err
	}
	written := map[string]bool{}
	if len(chosen) == 1 && policiesOf(chosen[0]) == nil { // It is the one policy of an API or a webhook.
		chosen[0].Text = withFlags(chosen[0].Text, flags, written)
	}
	fmt.Print(topLevel(flags, slices.ContainsFunc(chosen, needsSecret), written), "policies:")
	for _, recipe := range chosen {
		fmt.Print("\n", recipe.Entries())
	}
	return nil
}

// recipesNamed keeps the order of the names, and takes each recipe once.
func recipesNamed(names []string) (chosen []recipes.Recipe, err error) {
	all := recipes.All()
	for _, name := range names {
		i := slices.IndexFunc(all, func(recipe recipes.Recipe) bool { return strings.EqualFold(recipe.Name, name) })
		if i < 0 {
			return nil, fmt.Errorf("each recipe must be one of: %s", strings.Join(recipeNames(), ", "))
		}
		if !slices.Contains(chosen, all[i]) {
			chosen = append(chosen, all[i])
		}
	}
	return chosen, nil
}

func needsSecret(recipe recipes.Recipe) bool {
	return slices.ContainsFunc(policiesOf(recipe), func(p *settings.Policy) bool { return p.Signing.Reads("secret") })
}

// withFlags puts a flag's value into the policy's own line for that key, which would override it at the top level.
func withFlags(recipe string, flags *pflag.FlagSet, written map[string]bool) string {
	lines := strings.Split(recipe, "\n")
	for i, line := range lines {
		typed, _, _ := strings.Cut(line, ": ")
		name := strings.TrimSpace(typed)
		flag := flags.Lookup(settings.Key{Name: name}.Flag())
		if flag != nil && flag.Changed {
			lines[i] = typed + ": " + settings.AsYAML(name, flag.Value.String())
			written[name] = true
		}
	}
	return strings.Join(lines, "\n")
}

// topLevel has the keys that every site must look at, and then whatever other flags were given.
func topLevel(flags *pflag.FlagSet, withSecret bool, written map[string]bool) string {
	var text strings.Builder
	write := func(name, comment, otherwise string) {
		written[name] = true
		line := otherwise
		flag := flags.Lookup(settings.Key{Name: name}.Flag())
		if flag.Changed {
			line = name + ": " + settings.AsYAML(name, flag.Value.String())
		}
		text.WriteString(comment + line + "\n\n")
	}

	text.WriteString("# Look at each comment that says Edit. Then run: oncegate serve --config oncegate.yaml\n\n")
	write("upstream", "# Edit: where the application listens. Only oncegate may reach it there.\n",
		"upstream: http://127.0.0.1:8000")
	write("proxy_listen", "# Where oncegate serves the site. Point your gateway or load balancer here.\n",
		"proxy_listen: 127.0.0.1:8080")
	write("store", "# Where uses are recorded. Unset, it is a SQLite file, which serves one machine.\n",
		"# store: redis://localhost:6379/0")
	write("state_dir", "# Where oncegate keeps that file and its own. Turn this line on for the Debian package.\n",
		"# state_dir: /var/lib/oncegate")
	write("enforce", "# The policies enforce from the start. To try them first without refusing anyone, turn on\n"+
		"# this line and audit_log. Such a trial protects nothing. See docs/guides/trial.md.\n",
		"# enforce: false")
	write("audit_log", "# Who made each guarded request, for oncegate report. It holds personal data.\n",
		"# audit_log: audit.jsonl")
	if withSecret {
		write("secret_file", "# Edit: a file with the key that the application signs with. Or set ONCEGATE_SECRET.\n",
			"# secret_file: /run/secrets/site")
	}
	for _, key := range settings.Keys {
		if flags.Changed(key.Flag()) && !written[key.Name] {
			write(key.Name, "", "")
		}
	}
	return text.String()
}
