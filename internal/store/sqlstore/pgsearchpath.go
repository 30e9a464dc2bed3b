package sqlstore

// This file makes sure that a connection has the search_path that the URL asks for. A pooler may drop that option
// without a word. Its sidecars would then record uses in another schema than those that connect directly.

import (
	"context"
	"errors"
	"fmt"
	"regexp"
	"strings"

	"github.com/jackc/pgx/v5"
)

const searchPathCure = "give the role that schema with ALTER ROLE ... SET search_path, " +
	"and take the option out of the URL if the pooler refuses it"

var searchPathOption = regexp.MustCompile(`(?i)(?:-c\s*|--)search[_-]path=((?:\\.|\S)+)`)

// askedSearchPath is "" if the URL names none. The server lets the parameter itself beat one in options.
func askedSearchPath(c *pgx.ConnConfig) (path string) {
	for _, option := range searchPathOption.FindAllStringSubmatch(c.RuntimeParams["options"], -1) {
		path = option[1]
	}
	if c.RuntimeParams["search_path"] != "" {
		return c.RuntimeParams["search_path"]
	}
	return path
}

var notOfSchemaName = strings.NewReplacer(" ", "", `"`, "", `\`, "")

func checkSearchPath(ctx context.Context, conn *pgx.Conn) error {
	asked := askedSearchPath(conn.Config())
	if asked == "" {
		return nil
	}
	var actual string
	err := conn.QueryRow(ctx, `SELECT current_setting('search_path')`, pgx.QueryExecModeSimpleProtocol).Scan(&actual)
	if err == nil && notOfSchemaName.Replace(actual) != notOfSchemaName.Replace(asked) {
		return errors.New("the URL asks for the search_path " + asked + ", and the server has " + actual +
			", so a pooler has dropped that option; " + searchPathCure)
	}
	return err
}

// explainRefusedOption adds the cure to PgBouncer's refusal of the option.
func explainRefusedOption(err error) error {
	if strings.Contains(err.Error(), "unsupported startup parameter") {
		return fmt.Errorf("%w; for a search_path, %s", err, searchPathCure)
	}
	return err
}
