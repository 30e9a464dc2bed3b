package sqlstore

// Starting a statement costs PostgreSQL more than the row that it writes. So a batch's equal statements become one.

import "github.com/jackc/pgx/v5"

// merge leaves the queries apart in the two modes in which pgx does not ask the server for types, and so cannot send the arrays.
func (p postgres) merge(queries []query) []query {
	if p.mode == pgx.QueryExecModeExec || p.mode == pgx.QueryExecModeSimpleProtocol {
		return queries
	}
	return merged(queries)
}

// merged joins each run of queries that have the same forMany into one query. A run ends before a key that it already
// has, since the statement could not say which of the two had written the row.
func merged(queries []query) (result []query) {
	for len(queries) > 0 {
		n, first := 1, queries[0]
		if first.forMany != "" {
			for keys := map[any]bool{first.args[0]: true}; n < len(queries) && queries[n].forMany == first.forMany && !keys[queries[n].args[0]]; n++ {
				keys[queries[n].args[0]] = true
			}
		}
		if n > 1 {
			first = asOne(queries[:n])
		}
		result, queries = append(result, first), queries[n:]
	}
	return result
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
		if err := scan(&position, nil); err != nil {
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
