/* A list of interchangeable objects, such as solvers, with one line for each:
 *
 *     #define UA_SOLVERS(X) X(UA_SOLVER_HEUN, "heun", ua_heun) ...
 *
 * From it come an enum, the names that an option takes, and the table of the objects. */
#ifndef UA_CORE_REGISTRY_H
#define UA_CORE_REGISTRY_H

#include <stddef.h>

#define UA_AS_CONSTANT(constant, name, object) constant,
#define UA_AS_NAME(constant, name, object) name,
#define UA_AS_DECLARATOR(constant, name, object) , object
#define UA_AS_ADDRESS(constant, name, object) &(object),

/* For a header. Both arrays are indexed by the enum `kind`, and `names` ends with NULL. */
#define UA_DECLARE_REGISTRY(LIST, kind, type, objects, names)                                      \
    typedef enum { LIST(UA_AS_CONSTANT) }(kind);                                                   \
    extern const char *const(names)[];                                                             \
    extern const type *const(objects)[] LIST(UA_AS_DECLARATOR)

#define UA_DEFINE_REGISTRY(LIST, type, objects, names)                                             \
    const char *const(names)[] = {LIST(UA_AS_NAME) NULL};                                          \
    const type *const(objects)[] = {LIST(UA_AS_ADDRESS)}

#endif
