/* What a loop is given, and how it is declared. */

#include <stddef.h>

#define MOST_OPERANDS 10

/* The arguments and then the results. All axes but an array's first are contiguous. */
typedef struct {
    double *data[MOST_OPERANDS];
    ptrdiff_t stride[MOST_OPERANDS];
    ptrdiff_t size[26];
} Operands;

/* In a signature such as "jmr,jr>jm", a letter is an axis and "1" is an axis of length one. If an argument's first
 * axis is j and has length one, all members share it. Other operands are:
 *   .  a number;
 *   *  any contiguous array, taken as one axis n;
 *   z  a state of the DAE with one multiplier for each member, so of length j (r + 1);
 *   !  such a state, which the loop fills, and which is returned if there is no other result. */
typedef struct {
    const char *name, *signature;
    void (*run)(const Operands *);
    /* If given, it tells whether the loop beats the formula at these sizes. */
    int (*pays)(const Operands *);
} Loop;

/* It ends with an entry that has no name. */
extern const Loop LOOPS[];
