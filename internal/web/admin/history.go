package admin

import (
	"errors"
	"fmt"
	"net/http"
	"regexp"
	"strconv"
	"strings"
	"time"

	"oncegate/internal/audit"
	"oncegate/internal/store"
	"oncegate/internal/web/answer"
)

const defaultPage, maxPage = 100, 1000

var cursorRule = regexp.MustCompile(`^(\d{1,15})-(-?\d{1,9})-([0-9a-f]{64})$`)

func showHistory(w http.ResponseWriter, r *http.Request, p Policy, line *audit.Line) error {
	q, err := historyQuery(r)
	if err != nil {
		return err
	}
	line.TokenID, line.Subject = q.TokenID, q.Subject
	q.Limit++ // one more shows whether there is a next page
	var page struct {
		Uses []store.Use `json:"uses"`
		Next *string     `json:"next"`
	}
	page.Uses, err = p.History(r.Context(), q)
	if err != nil {
		return err
	}
	if len(page.Uses) == q.Limit {
		page.Uses = page.Uses[:q.Limit-1]
		last := page.Uses[len(page.Uses)-1]
		page.Next = new(fmt.Sprintf("%d-%d-%s", last.UsedAt.UnixMilli(), last.Number, last.TokenID))
	}
	answer.JSON(w, http.StatusOK, page)
	return nil
}

func historyQuery(r *http.Request) (q store.HistoryQuery, err error) {
	values := r.URL.Query()
	q = store.HistoryQuery{
		Subject: values.Get("subject"),
		TokenID: strings.ToLower(values.Get("token_id")),
		Limit:   defaultPage,
	}
	if (q.Subject == "") == (q.TokenID == "") {
		return q, errors.New("ask with ?subject= or with ?token_id=")
	}
	if q.TokenID != "" && !IsTokenID(q.TokenID) {
		return q, errTokenID
	}
	if values.Has("limit") {
		q.Limit, err = strconv.Atoi(values.Get("limit"))
		if err != nil || q.Limit < 1 || q.Limit > maxPage {
			return q, fmt.Errorf("limit must be from 1 to %d", maxPage)
		}
	}
	next := values.Get("next")
	if next != "" {
		parts := cursorRule.FindStringSubmatch(next)
		if parts == nil {
			return q, errors.New("next must be the value that the page before gave")
		}
		millis, _ := strconv.ParseInt(parts[1], 10, 64)
		number, _ := strconv.ParseInt(parts[2], 10, 32)
		q.After = store.Use{UsedAt: time.UnixMilli(millis), Number: int32(number), TokenID: parts[3]}
	}
	return q, nil
}
