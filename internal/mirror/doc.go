// Package mirror holds some of a table's locks as kernel locks too, so that rlfs and programs that
// lock the backing file exclude each other.
//
// The mount and the library both mirror through this package. Each brings only a descriptor, a view
// of the locks that it is to hold, and its own mutual exclusion. The rest is here, once:
//
//	Source    what the backing filesystem's locks can do, and what to do if it has none
//	Kernel    the kernel locks of one open file description
//	Union     keeps those equal to the union of many owners' locks in a table
//	Queue     waits in the kernel's queue for a lock that an outsider holds
//
// Invariant: the kernel's side covers every lock whose holder may rely on it. It is strengthened
// before the table grants. It is weakened once a release has been asked for, and before the table
// lets anyone else in.
//
// The package has no mutex. The user of a Union runs one of its methods at a time.
package mirror
