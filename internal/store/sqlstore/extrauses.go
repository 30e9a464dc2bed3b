package sqlstore

const (
	standing  = `oncegate_uses WHERE token_id = $1 AND number > 0` // the token's uses that were not released
	countUses = `(SELECT COUNT(*) FROM ` + standing + `)`
	nextUse   = `(SELECT MAX(number) + 1 FROM oncegate_uses WHERE token_id = $1)`
)

// insertExtraUse adds the token's next row, unless it has them all, one of them was the last, or this attempt has one.
func insertExtraUse(c *claim) []query {
	return []query{
		// This changes nothing, and makes the token's other claims wait, so that the count is exact.
		{sql: `UPDATE oncegate_uses SET attempt = attempt WHERE token_id = $1 AND number = 1`, args: []any{c.TokenID}},
		{
			sql: `INSERT INTO oncegate_uses (` + useColumns + `)
				SELECT token_id, ` + nextUse + `, CAST($2 AS BIGINT), CAST($3 AS TEXT), signer, subject, subject_key,
					issued_at, CAST($4 AS BIGINT), expires_at, ` + countUses + ` = $5, 0
				FROM oncegate_uses WHERE token_id = $1 AND number = 1 AND ` + countUses + ` <= $5
				AND NOT EXISTS (SELECT 1 FROM ` + standing + ` AND (attempt = $2 OR is_last))
				RETURNING number`,
			args: []any{c.TokenID, c.attempt(), c.Policy, c.Now.UnixMilli(), c.ExtraUses},
			row:  into(&c.inserted, &c.number),
		},
	}
}

// lastExtraUse finds this attempt's row, or else any row of a token that is used up.
func lastExtraUse(c *claim) query {
	return query{
		sql: `SELECT number, attempt, used_at FROM ` + standing + `
			AND (attempt = $2 OR is_last OR ` + countUses + ` > $3)
			ORDER BY attempt = $2 DESC LIMIT 1`,
		args: []any{c.TokenID, c.attempt(), c.ExtraUses},
		row:  into(&c.recorded, &c.recordedNumber, &c.recordedAttempt, &c.usedAt),
	}
}
