package settings

// This file reads the keys that say where a policy's tokens are. internal/locate knows what their items mean.

import "oncegate/internal/locate"

// Sources reads token_from.
func (r Reader) Sources() []locate.Source {
	if r.ignoresForCalls("token_from") {
		return nil
	}
	return r.sourcesOf("token_from")
}

func (r Reader) sourcesOf(name string) (sources []locate.Source) {
	for _, item := range r.List(name) {
		source, err := locate.ParseSource(item)
		if err != nil {
			r.Fault(name, "%v", err)
			continue
		}
		sources = append(sources, source)
	}
	return sources
}

// Paths reads paths, and adds those that the sources name.
func (r Reader) Paths(sources []locate.Source) (patterns []locate.Pattern) {
	for _, item := range r.List("paths") {
		pattern, err := locate.ParsePattern(item)
		if err != nil {
			r.Fault("paths", "%v", err)
		}
		patterns = append(patterns, pattern)
	}
	return append(patterns, locate.PathsOf(sources)...)
}

// ExceptPaths reads except_paths.
func (r Reader) ExceptPaths() (exceptions []locate.Exception) {
	for _, item := range r.List("except_paths") {
		exception, err := locate.ParseException(item)
		if err != nil {
			r.Fault("except_paths", "%v", err)
		}
		exceptions = append(exceptions, exception)
	}
	return exceptions
}
