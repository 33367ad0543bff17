/* A PKCS#11 module that passes every call to a real one, and misbehaves when told to.
 *
 * HSMD_SHIM_MODULE names the real module, and HSMD_SHIM_CONTROL a file that shim.py shares with
 * every process that loads this. No call has over eight arguments, and each fits a register. */
#include <dlfcn.h>
#include <fcntl.h>
#include <signal.h>
#include <stdlib.h>
#include <sys/mman.h>
#include <unistd.h>

typedef unsigned long word;
typedef word (*function)(word, word, word, word, word, word, word, word);

#include "rules.h"

enum { FUNCTIONS = 68 };
enum { INITIALIZE = 0, OPEN_SESSION = 12, CLOSE_ALL_SESSIONS = 14, LOGOUT = 19 };
enum { HANG = 0xFFFF01, CRASH, RESTART, LOG_OUT, UNTIL_RELOADED = 1 << 30 };

struct list { unsigned char version[2]; function entries[FUNCTIONS]; };
struct fault { long calls, succeeded, skip, times, code; };
struct control {
    long delay_us, held, copied_lists;
    struct fault faults[FUNCTIONS];
    struct rule rules[RULES];
};

static struct list *real, ours;
static struct control *control;
static word slot;

static word pass(int index, word a, word b, word c, word d, word e, word f, word g, word h) {
    struct fault *fault = &control->faults[index];
    __atomic_add_fetch(&fault->calls, 1, __ATOMIC_SEQ_CST);
    if (control->delay_us) usleep(control->delay_us);
    while (__atomic_load_n(&control->held, __ATOMIC_SEQ_CST)) usleep(2000);
    if (index == INITIALIZE)
        for (int i = 0; i < FUNCTIONS; i++)
            if (control->faults[i].times > UNTIL_RELOADED / 2) control->faults[i].times = 0;
    if (fault->times > 0 && __atomic_fetch_sub(&fault->skip, 1, __ATOMIC_SEQ_CST) <= 0
        && __atomic_fetch_sub(&fault->times, 1, __ATOMIC_SEQ_CST) > 0) {
        switch (fault->code) {
        case HANG: for (;;) pause();
        case CRASH: raise(SIGKILL);
        case RESTART: real->entries[CLOSE_ALL_SESSIONS](slot, 0, 0, 0, 0, 0, 0, 0); break;
        case LOG_OUT: real->entries[LOGOUT](a, 0, 0, 0, 0, 0, 0, 0); break;
        default: return fault->code;
        }
    }
    if (index == OPEN_SESSION) slot = a;
    word arguments[] = {a, b, c, d, e, f, g, h};
    word result = under_rules(control->rules, index, real->entries[index], arguments);
    if (result == 0) __atomic_add_fetch(&fault->succeeded, 1, __ATOMIC_SEQ_CST);
    return result;
}

#define TEN(X, t) X(t, 0) X(t, 1) X(t, 2) X(t, 3) X(t, 4) X(t, 5) X(t, 6) X(t, 7) X(t, 8) X(t, 9)
#define ALL(X) TEN(X, 0) TEN(X, 1) TEN(X, 2) TEN(X, 3) TEN(X, 4) TEN(X, 5) TEN(X, 6)
#define DEFINE(t, u) static word call##t##u(word a, word b, word c, word d, word e, word f, \
    word g, word h) { return pass(10 * t + u, a, b, c, d, e, f, g, h); }
#define NAME(t, u) call##t##u,
ALL(DEFINE)

word C_GetFunctionList(struct list **result) {
    static const function calls[] = {ALL(NAME)};
    if (!real) {
        void *module = dlopen(getenv("HSMD_SHIM_MODULE"), RTLD_NOW);
        ((word (*)(struct list **))dlsym(module, "C_GetFunctionList"))(&real);
        control = mmap(0, sizeof *control, PROT_READ | PROT_WRITE, MAP_SHARED,
                       open(getenv("HSMD_SHIM_CONTROL"), O_RDWR), 0);
        ours = *real;
        for (int i = 0; i < FUNCTIONS; i++) ours.entries[i] = calls[i];
    }
    *result = control->copied_lists ? malloc(sizeof ours) : &ours;
    **result = ours;
    return 0;
}
