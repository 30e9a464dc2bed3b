package sqlstore

// Starting a statement costs PostgreSQL more than the row that it writes. So a batch's equal statements become one.

import "github.com/jackc/pgx/v5"

// merge leaves the queries apart in the two modes in which pgx does not ask the
// server for types, and so cannot send the arrays.
func (p postgres) merge(queries []query) []query {
	if p.mode == pgx.QueryExecModeExec || p.mode == pgx.QueryExecModeSimpleProtocol {
		return queries
	}
	return merged(queries)
}

// merged joins each run of queries that have the same forMany into one query.
func merged(queries []query) (result []query) {
	for len(queries) > 0 {
		n := lengthOfRun(queries)
		if n == 1 {
			result = append(result, queries[0])
		} else {
			result = append(result, asOne(queries[:n]))
		}
		queries = queries[n:]
	}
	return result
}

// lengthOfRun ends a run before a key that it already has, since
// the statement could not say which of the two had written the row.
func lengthOfRun(queries []query) int {
	forMany := queries[0].forMany
	if forMany == "" {
		return 1
	}
	keys := map[any]bool{}
	for i, q := range queries {
		if q.forMany != forMany || keys[q.args[0]] {
			return i
		}
		keys[q.args[0]] = true
	}
	return len(queries)
}

func asOne(queries []query) query {
	arrays := make([]any, len(queries[0].args))
	for column := range arrays {
		array := make([]any, len(queries))
		for i, q := range queries {
			array[i] = q.args[column]
		}
		arrays[column] = array
	}
	return query{sql: queries[0].forMany, args: arrays, row: func(scan func(...any) error) error {
		var position int
		err := scan(&position, nil)
		if err != nil {
			return err
		}
		q := queries[position-1]
		if q.changed != nil {
			*q.changed = true
			return nil
		}
		return q.row(func(values ...any) error { return scan(nil, values[0]) })
	}}
}
