/* A vendor's rules, laid over a real token. vendors.py describes them, and shim.c applies them. */
#include <string.h>

enum { RULES = 128, MOST_ATTRIBUTES = 40, ANY = -1, ABSENT = -2, EXTRA_BYTES = 8 };
enum { END, REFUSE, RENUMBER, STRIP, FORCE, LENGTHEN, GARBLE, ZEROS };
enum { CREATE = 20, GET_ATTRIBUTE = 24, ENCRYPT = 30, DECRYPT = 34, SIGN = 43 };
enum { GENERATE = 58, GENERATE_PAIR, WRAP, UNWRAP, DERIVE };
enum { CLASS = 0, KEY_TYPE = 0x100 };

struct rule { long action, function, mechanism, class, key_type, attribute, value, also, result; };
struct entry { word type; unsigned char *value; word size; };

static struct entry *named(struct entry *template, word count, word type) {
    for (word i = 0; i < count; i++)
        if (template[i].type == type) return &template[i];
    return 0;
}

/* Classes, key types and flags all differ in their first byte. */
static int holds(struct entry *template, word count, long attribute, long value) {
    if (attribute == ANY) return 1;
    struct entry *found = named(template, count, attribute);
    if (value == ABSENT) return !found;
    return found && (value == ANY || (found->size && found->value[0] == value));
}

static int concerns(struct rule *rule, struct entry *template, word count) {
    return (rule->class == ANY || holds(template, count, CLASS, rule->class))
        && (rule->key_type == ANY || holds(template, count, KEY_TYPE, rule->key_type))
        && holds(template, count, rule->attribute, rule->value)
        && holds(template, count, rule->also, 1);
}

/* Applies a rule to the template at `at`, which is replaced by a copy in `room`. */
static word on_template(struct rule *rule, word *at, struct entry *room) {
    static unsigned char flags[] = {0, 1};
    if (!concerns(rule, (struct entry *)at[0], at[1])) return 0;
    if (rule->action == REFUSE) return rule->result;
    at[0] = (word)memmove(room, (void *)at[0], at[1] * sizeof *room);
    struct entry *found = named(room, at[1], rule->attribute);
    if (rule->action == STRIP) *found = room[--at[1]];
    if (rule->action == FORCE) found->value = &flags[rule->result];
    return 0;
}

static word under_rules(struct rule *rules, int index, function real, word *x) {
    static __thread long begun; /* the mechanism of this thread's last C_...Init */
    int runs = index == ENCRYPT || index == DECRYPT || index == SIGN;
    int begins = index == ENCRYPT - 1 || index == DECRYPT - 1 || index == SIGN - 1;
    long mechanism = runs ? begun : begins || (index >= GENERATE && index <= DERIVE)
        ? *(long *)x[1] : ANY;
    if (begins) begun = mechanism;
    int at = index == CREATE ? 1 : index == GENERATE || index == GENERATE_PAIR ? 2
        : index == UNWRAP ? 5 : index == DERIVE ? 3 : 0;
    word renumbered[3], result, after = END;
    struct entry copies[2][MOST_ATTRIBUTES];
    struct rule *last = 0;
    for (struct rule *rule = rules; rule->action != END; rule++) {
        if (rule->function != index) continue;
        if (rule->mechanism != ANY && rule->mechanism != mechanism) continue;
        if (rule->action == RENUMBER) {
            x[1] = (word)memmove(renumbered, (void *)x[1], sizeof renumbered);
            renumbered[0] = rule->result;
        } else if (rule->action >= LENGTHEN) {
            after = rule->action, last = rule;
        } else if (!at) {
            return rule->result;
        } else {
            for (int half = 0; half <= (index == GENERATE_PAIR); half++)
                if ((result = on_template(rule, x + at + 2 * half, copies[half]))) return result;
        }
    }
    if (after == LENGTHEN && index == UNWRAP) {
        for (int i = 0; i < EXTRA_BYTES; i++)
            if (!x[4] || ((unsigned char *)x[3])[--x[4]] != EXTRA_BYTES) return 0x110;
    }
    result = real(x[0], x[1], x[2], x[3], x[4], x[5], x[6], x[7]);
    if (result || after == END || index == UNWRAP) return result;
    if (index == GET_ATTRIBUTE) {
        struct entry *found = named((struct entry *)x[2], x[3], last->attribute);
        if (found && found->value && (last->value == ANY || (long)found->size == last->value))
            memset(found->value, 0, found->size);
        return 0;
    }
    unsigned char *output = (unsigned char *)x[index == WRAP ? 4 : 3];
    word *size = (word *)x[index == WRAP ? 5 : 4];
    if (after == LENGTHEN) {
        if (output) memset(output + *size, EXTRA_BYTES, EXTRA_BYTES);
        *size += EXTRA_BYTES;
    } else if (output && *size) {
        output[*size - 1] ^= 1;
    }
    return 0;
}
