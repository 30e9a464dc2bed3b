package sqlstore

// insertExtraUse adds the token's next row, unless it has them all or this attempt has one.
func insertExtraUse(c *claim) []query {
	const latest = `(SELECT MAX(number) FROM oncegate_uses WHERE token_id = $1)`
	return []query{
		// Changes nothing, and makes the token's other claims wait, so that the count is exact.
		{sql: `UPDATE oncegate_uses SET attempt = attempt WHERE token_id = $1 AND number = 1`, args: []any{c.TokenID}},
		{
			sql: `INSERT INTO oncegate_uses (` + useColumns + `)
				SELECT token_id, ` + latest + ` + 1, CAST($2 AS BIGINT), CAST($3 AS TEXT), signer, subject, subject_key, issued_at, CAST($4 AS BIGINT), expires_at
				FROM oncegate_uses WHERE token_id = $1 AND number = 1 AND ` + latest + ` <= $5
				AND NOT EXISTS (SELECT 1 FROM oncegate_uses WHERE token_id = $1 AND attempt = $2)
				RETURNING number`,
			args: []any{c.TokenID, c.attempt(), c.Policy, c.Now.UnixMilli(), c.ExtraUses},
			row:  into(&c.inserted, &c.number),
		},
	}
}

// lastExtraUse finds this attempt's row, or else the one that used the token up.
func lastExtraUse(c *claim) query {
	return query{
		sql: `SELECT attempt, used_at FROM oncegate_uses WHERE token_id = $1 AND (attempt = $2 OR number > $3)
			ORDER BY attempt = $2 DESC LIMIT 1`,
		args: []any{c.TokenID, c.attempt(), c.ExtraUses}, row: into(&c.recorded, &c.recordedAttempt, &c.usedAt),
	}
}
