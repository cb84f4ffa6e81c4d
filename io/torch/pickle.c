/* A pickle is a program for a stack machine. CPython's pickletools describes each opcode. */
#include "io/torch/pickle.h"

#include <inttypes.h>
#include <stdlib.h>
#include <string.h>

#include "core/text.h"
#include "io/numbers.h"

/* clang-format off */
enum {
    MARK = '(', STOP = '.', POP = '0', POP_MARK = '1', DUP = '2', INT = 'I', BININT = 'J',
    BININT1 = 'K', BININT2 = 'M', NONE = 'N', BINPERSID = 'Q', REDUCE = 'R', BINSTRING = 'T',
    SHORT_BINSTRING = 'U', BINUNICODE = 'X', APPEND = 'a', BUILD = 'b', GLOBAL = 'c',
    EMPTY_DICT = '}', APPENDS = 'e', BINGET = 'h', LONG_BINGET = 'j', EMPTY_LIST = ']', OBJ = 'o',
    BINPUT = 'q', LONG_BINPUT = 'r', SETITEM = 's', TUPLE = 't', EMPTY_TUPLE = ')', SETITEMS = 'u',
    BINFLOAT = 'G', BINBYTES = 'B', SHORT_BINBYTES = 'C',
    PROTO = 0x80, NEWOBJ, EXT1, EXT2, EXT4, TUPLE1, TUPLE2, TUPLE3, NEWTRUE, NEWFALSE, LONG1, LONG4,
    SHORT_BINUNICODE, BINUNICODE8, BINBYTES8, EMPTY_SET, ADDITEMS, FROZENSET, NEWOBJ_EX,
    STACK_GLOBAL, MEMOIZE, FRAME, BYTEARRAY8,
};

/* The bytes of the integer that follows an opcode: a value, a length or an index. */
static const uint8_t operand_bytes[256] = {
    [BININT] = 4, [BININT1] = 1, [BININT2] = 2, [BINFLOAT] = 8, [LONG1] = 1, [LONG4] = 4,
    [BINSTRING] = 4, [SHORT_BINSTRING] = 1, [BINUNICODE] = 4, [SHORT_BINUNICODE] = 1,
    [BINUNICODE8] = 8, [BINBYTES] = 4, [SHORT_BINBYTES] = 1, [BINBYTES8] = 8, [BYTEARRAY8] = 8,
    [BINGET] = 1, [LONG_BINGET] = 4, [BINPUT] = 1, [LONG_BINPUT] = 4, [PROTO] = 1, [FRAME] = 8,
    [EXT1] = 1, [EXT2] = 2, [EXT4] = 4,
};
/* clang-format on */

enum { VALUES_A_BLOCK = 256, MAX_LINE = 512 };

typedef struct {
    FILE *stream;
    int64_t available, used;
    ua_py stack, memo; /* lists, in `scratch` */
    int highest, opcodes;
    ua_py *persistent;
    int marks[UA_PICKLE_MAX_MARKS], mark_count; /* heights of the stack */
    ua_py *block;                               /* where values come from */
    int value_count;
    ua_arena *arena, scratch;
    ua_error *error;
} machine;

static ua_status refuse(const machine *m, const char *problem)
{
    return ua_fail(m->error, UA_ERROR_INPUT, "pickle, byte %" PRId64 ": %s", m->used, problem);
}

static ua_status check_available(const machine *m, uint64_t size)
{
    if (size > (uint64_t)(m->available - m->used))
        return refuse(m, "cut short");
    if (size > (uint64_t)(UA_PICKLE_MAX_BYTES - m->used))
        return refuse(m, "larger than the limit of 256 MiB");
    return UA_OK;
}

static ua_status take(machine *m, uint64_t size, void *bytes)
{
    UA_TRY(check_available(m, size));
    if (fread(bytes, 1, size, m->stream) != size)
        return refuse(m, "cannot be read");
    m->used += (int64_t)size;
    return UA_OK;
}

static ua_status take_text(machine *m, uint64_t size, const char **text)
{
    UA_TRY(check_available(m, size));
    char *bytes = UA_NEW(m->arena, char, (int64_t)size + 1);
    *text = bytes;
    return bytes ? take(m, size, bytes) : ua_fail_memory(m->error, "a pickle");
}

static ua_status take_line(machine *m, const char **text)
{
    char line[MAX_LINE];
    for (int length = 0; length < MAX_LINE; length++) {
        UA_TRY(take(m, 1, &line[length]));
        if (line[length] == '\n') {
            *text = ua_arena_printf(m->arena, "%.*s", length, line);
            return *text ? UA_OK : ua_fail_memory(m->error, "a pickle");
        }
    }
    return refuse(m, "a name is too long");
}

static ua_status append(machine *m, ua_arena *arena, ua_py *list, ua_py *item)
{
    ua_py **items = ua_arena_grow(arena, list->items, list->count, sizeof(ua_py *));
    if (!items)
        return ua_fail_memory(m->error, "a pickle");
    list->items = items;
    items[list->count++] = item;
    return UA_OK;
}

/* The stack also shrinks, so it grows only when it passes its highest point so far. */
static ua_status push_kept(machine *m, ua_py *value)
{
    if (m->stack.count == m->highest) {
        m->highest++;
        return append(m, &m->scratch, &m->stack, value);
    }
    m->stack.items[m->stack.count++] = value;
    return UA_OK;
}

static ua_status push(machine *m, ua_py value)
{
    if (m->value_count % VALUES_A_BLOCK == 0)
        m->block = UA_NEW(m->arena, ua_py, VALUES_A_BLOCK);
    if (!m->block)
        return ua_fail_memory(m->error, "a pickle");
    ua_py *kept = &m->block[m->value_count++ % VALUES_A_BLOCK];
    *kept = value;
    return push_kept(m, kept);
}

/* The values above the last mark, or all of them. */
static int reachable(const machine *m)
{
    return m->stack.count - (m->mark_count > 0 ? m->marks[m->mark_count - 1] : 0);
}

/* Takes `count` values off the stack. They stay where `values` points until the next push. */
static ua_status pop(machine *m, int count, ua_py ***values)
{
    if (count > reachable(m))
        return refuse(m, "the stack runs out");
    m->stack.count -= count;
    *values = m->stack.items + m->stack.count;
    return UA_OK;
}

static ua_status peek(machine *m, ua_py **top)
{
    if (reachable(m) < 1)
        return refuse(m, "the stack runs out");
    *top = m->stack.items[m->stack.count - 1];
    return UA_OK;
}

/* Drops the last mark, and counts the values that were above it. */
static ua_status close_mark(machine *m, int *count)
{
    if (m->mark_count == 0)
        return refuse(m, "a mark is missing");
    *count = reachable(m);
    m->mark_count--;
    return UA_OK;
}

static ua_status make_tuple(machine *m, int count)
{
    ua_py **values, tuple = {.kind = UA_PY_TUPLE, .count = count};
    UA_TRY(pop(m, count, &values));
    if (count > 0) {
        tuple.items = UA_NEW(m->arena, ua_py *, count);
        if (!tuple.items)
            return ua_fail_memory(m->error, "a pickle");
        memcpy(tuple.items, values, (size_t)count * sizeof(ua_py *));
    }
    return push(m, tuple);
}

/* Moves `count` values into the container below them. An object takes either kind of item. */
static ua_status add_items(machine *m, int count, bool keyed)
{
    ua_py **values, *target;
    UA_TRY(pop(m, count, &values));
    UA_TRY(peek(m, &target));
    bool fits = target->kind == UA_PY_OBJECT ? target->count == 0 || target->keyed == keyed
                                             : target->kind == (keyed ? UA_PY_DICT : UA_PY_LIST);
    if (!fits || (keyed && count % 2 != 0))
        return refuse(m, "items do not suit their container");
    target->keyed = keyed;
    for (int i = 0; i < count; i++)
        UA_TRY(append(m, m->arena, target, values[i]));
    return UA_OK;
}

/* From a maker, its arguments, and more that we have no use for. */
static ua_status make_object(machine *m, int count)
{
    ua_py **values;
    if (count == 0)
        return refuse(m, "an object has no class");
    UA_TRY(pop(m, count, &values));
    return push(m, (ua_py){.kind = UA_PY_OBJECT,
                           .maker = values[0],
                           .arguments = count > 1 ? values[1] : NULL});
}

static ua_status make_text(machine *m, ua_py_kind kind, uint64_t size)
{
    ua_py value = {.kind = kind, .whole = (int64_t)size};
    UA_TRY(take_text(m, size, &value.text));
    return push(m, value);
}

/* Two's complement of any length. */
static ua_status make_long(machine *m, uint64_t size)
{
    const char *bytes;
    UA_TRY(take_text(m, size, &bytes));
    if (size > 8)
        return push(m, (ua_py){.kind = UA_PY_OPAQUE});
    uint64_t bits = ua_load_bits(bytes, (int)size, false);
    if (size > 0 && size < 8 && (bytes[size - 1] & 0x80))
        bits |= UINT64_MAX << 8 * size;
    return push(m, (ua_py){.kind = UA_PY_INT, .whole = (int64_t)bits});
}

/* Python 2 writes an integer beyond 32 bits in decimal. */
static ua_status make_decimal(machine *m)
{
    ua_py value = {.kind = UA_PY_INT};
    UA_TRY(take_line(m, &value.text));
    return ua_parse_int(value.text, &value.whole) ? push(m, value) : refuse(m, "not an integer");
}

static ua_status make_global(machine *m, bool from_stack)
{
    ua_py global = {.kind = UA_PY_GLOBAL}, **names;
    if (!from_stack) {
        UA_TRY(take_line(m, &global.module));
        UA_TRY(take_line(m, &global.text));
        return push(m, global);
    }
    UA_TRY(pop(m, 2, &names));
    if (names[0]->kind != UA_PY_TEXT || names[1]->kind != UA_PY_TEXT)
        return refuse(m, "a global's name is not text");
    global.module = names[0]->text;
    global.text = names[1]->text;
    return push(m, global);
}

static ua_status make_persistent(machine *m)
{
    ua_py **id, *made;
    UA_TRY(pop(m, 1, &id));
    UA_TRY(push(m, (ua_py){.kind = UA_PY_PERSISTENT, .arguments = *id}));
    UA_TRY(peek(m, &made));
    return append(m, m->arena, m->persistent, made);
}

static ua_status set_state(machine *m)
{
    ua_py **state, *target;
    UA_TRY(pop(m, 1, &state));
    UA_TRY(peek(m, &target));
    target->state = *state;
    return UA_OK;
}

static ua_status memo_put(machine *m, uint64_t index)
{
    ua_py *top;
    UA_TRY(peek(m, &top));
    if (index > (uint64_t)m->opcodes) /* Python numbers its entries in order, from 0 or 1 */
        return refuse(m, "the memo passes the number of values so far");
    while ((uint64_t)m->memo.count <= index)
        UA_TRY(append(m, &m->scratch, &m->memo, NULL));
    m->memo.items[index] = top;
    return UA_OK;
}

static ua_status memo_get(machine *m, uint64_t index)
{
    if (index >= (uint64_t)m->memo.count || !m->memo.items[index])
        return refuse(m, "a reference to nothing");
    return push_kept(m, m->memo.items[index]);
}

/* The opcodes that take everything above the last mark. */
static ua_status run_marked(machine *m, int opcode)
{
    int count;
    ua_py **dropped;
    UA_TRY(close_mark(m, &count));
    switch (opcode) {
    case TUPLE:
    case FROZENSET:
        return make_tuple(m, count);
    case OBJ:
        return make_object(m, count);
    case POP_MARK:
        return pop(m, count, &dropped);
    default:
        return add_items(m, count, opcode == SETITEMS);
    }
}

/* The opcodes that take from the stack, or work on the machine itself. */
static ua_status run_operation(machine *m, int opcode, uint64_t operand)
{
    ua_py **dropped, *top;
    switch (opcode) {
    case PROTO:
        return operand >= 2 && operand <= 5 ? UA_OK : refuse(m, "expected protocol 2 to 5");
    case FRAME:
        return UA_OK;
    case MARK:
        if (m->mark_count == UA_PICKLE_MAX_MARKS)
            return refuse(m, "nested more than 1,000 deep");
        m->marks[m->mark_count++] = m->stack.count;
        return UA_OK;
    case POP:
        return reachable(m) > 0 ? pop(m, 1, &dropped) : run_marked(m, POP_MARK);
    case DUP:
        UA_TRY(peek(m, &top));
        return push_kept(m, top);
    case TUPLE:
    case FROZENSET:
    case OBJ:
    case POP_MARK:
    case APPENDS:
    case ADDITEMS:
    case SETITEMS:
        return run_marked(m, opcode);
    case TUPLE1:
    case TUPLE2:
    case TUPLE3:
        return make_tuple(m, opcode - TUPLE1 + 1);
    case APPEND:
    case SETITEM:
        return add_items(m, opcode == SETITEM ? 2 : 1, opcode == SETITEM);
    case REDUCE:
    case NEWOBJ:
    case NEWOBJ_EX:
        return make_object(m, opcode == NEWOBJ_EX ? 3 : 2);
    case BUILD:
        return set_state(m);
    case GLOBAL:
    case STACK_GLOBAL:
        return make_global(m, opcode == STACK_GLOBAL);
    case BINPERSID:
        return make_persistent(m);
    case BINPUT:
    case LONG_BINPUT:
    case MEMOIZE:
        return memo_put(m, opcode == MEMOIZE ? (uint64_t)m->memo.count : operand);
    case BINGET:
    case LONG_BINGET:
        return memo_get(m, operand);
    default:
        return refuse(m, "unknown opcode");
    }
}

/* The opcodes that push a constant, and then the rest. */
static ua_status run(machine *m, int opcode, const uint8_t *operand_at)
{
    static const ua_number_type f64 = {UA_NUMBER_FLOAT, 8, true};
    uint64_t operand = ua_load_bits(operand_at, operand_bytes[opcode], false);
    switch (opcode) {
    case NONE:
        return push(m, (ua_py){.kind = UA_PY_NONE});
    case NEWTRUE:
    case NEWFALSE:
        return push(m, (ua_py){.kind = UA_PY_BOOL, .whole = opcode == NEWTRUE});
    case BININT:
    case BININT1:
    case BININT2:
        return push(m, (ua_py){.kind = UA_PY_INT, .whole = (int32_t)operand});
    case LONG1:
    case LONG4:
        return make_long(m, operand);
    case INT:
        return make_decimal(m);
    case BINFLOAT:
        return push(m, (ua_py){.kind = UA_PY_REAL, .real = ua_load_number(f64, operand_at, 0)});
    case BINUNICODE:
    case SHORT_BINUNICODE:
    case BINUNICODE8:
    case BINSTRING:
    case SHORT_BINSTRING:
        return make_text(m, UA_PY_TEXT, operand);
    case BINBYTES:
    case SHORT_BINBYTES:
    case BINBYTES8:
    case BYTEARRAY8:
        return make_text(m, UA_PY_BYTES, operand);
    case EMPTY_TUPLE:
        return make_tuple(m, 0);
    case EMPTY_LIST:
    case EMPTY_SET:
        return push(m, (ua_py){.kind = UA_PY_LIST});
    case EMPTY_DICT:
        return push(m, (ua_py){.kind = UA_PY_DICT, .keyed = true});
    case EXT1:
    case EXT2:
    case EXT4:
        return push(m, (ua_py){.kind = UA_PY_OPAQUE});
    default:
        return run_operation(m, opcode, operand);
    }
}

static ua_status run_all(machine *m, ua_py **root)
{
    for (; m->opcodes < UA_PICKLE_MAX_OPCODES; m->opcodes++) {
        uint8_t opcode, operand[8];
        UA_TRY(take(m, 1, &opcode));
        if (m->opcodes == 0 && opcode != PROTO)
            return refuse(m, "expected protocol 2 to 5");
        if (opcode == STOP)
            return peek(m, root);
        UA_TRY(take(m, operand_bytes[opcode], operand));
        UA_TRY(run(m, opcode, operand));
    }
    return refuse(m, "more than the limit of 2,000,000 opcodes");
}

ua_status ua_pickle_read(FILE *stream, int64_t available, ua_arena *arena, ua_pickle *pickle,
                         ua_error *error)
{
    machine m = {.stream = stream, .available = available, .arena = arena, .error = error};
    ua_py *root = NULL;
    m.persistent = UA_NEW(arena, ua_py, 1);
    m.stack.items = ua_arena_grow(&m.scratch, NULL, 0, sizeof(ua_py *));
    if (m.persistent)
        m.persistent->kind = UA_PY_LIST;
    ua_status status =
        m.persistent && m.stack.items ? run_all(&m, &root) : ua_fail_memory(error, "a pickle");
    *pickle = (ua_pickle){root, m.persistent};
    ua_arena_release(&m.scratch);
    return status;
}

const ua_py *ua_py_item(const ua_py *sequence, int index, ua_py_kind kind)
{
    bool there = sequence && !sequence->keyed && index < sequence->count;
    return there && sequence->items[index]->kind == kind ? sequence->items[index] : NULL;
}

bool ua_py_is_global(const ua_py *value, const char *module, const char *name)
{
    return value && value->kind == UA_PY_GLOBAL && strcmp(value->module, module) == 0 &&
           strcmp(value->text, name) == 0;
}
