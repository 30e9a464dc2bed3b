// Package failure tells what went wrong at run time from a caller's mistake.
// A failure is exit status 1 or a 503. Any other error is exit status 2 or a 4xx.
package failure

import "errors"

type marked struct{ error }

// Mark makes an error a failure. It returns nil for nil.
func Mark(err error) error {
	if err == nil {
		return nil
	}
	return marked{err}
}

// Is reports an error that Mark has marked.
func Is(err error) bool {
	_, found := errors.AsType[marked](err)
	return found
}
