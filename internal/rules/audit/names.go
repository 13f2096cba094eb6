package audit

// A NameIndex finds things by the last element of a path. Most names that are removed concern no lock,
// and this shows that before their paths are resolved.
type NameIndex[T comparable] map[string]map[T]bool

// Add gives a member a name.
func (index NameIndex[T]) Add(name string, member T) {
	if index[name] == nil {
		index[name] = map[T]bool{}
	}
	index[name][member] = true
}

// Remove undoes Add.
func (index NameIndex[T]) Remove(name string, member T) {
	delete(index[name], member)
	if len(index[name]) == 0 {
		delete(index, name)
	}
}
