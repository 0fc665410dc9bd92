/* context.h: switching between stacks, with the sanitizers told. */
#pragma once

#include "base/util.h"

#if !defined(__x86_64__) && !defined(PORTABLE_CONTEXT)
#define PORTABLE_CONTEXT
#endif
#ifdef PORTABLE_CONTEXT
#include <ucontext.h>
#endif

/* A zeroed context stands for the thread's own stack. */
struct context {
#ifdef PORTABLE_CONTEXT
    ucontext_t machine;
#else
    void *stack_pointer;
#endif
    const void *stack;
    size_t stack_size;
};

/* `entry` starts with context_enter() and ends with context_leave(). */
void context_init(struct context *context, void *stack, size_t stack_size, void (*entry)(void));
void context_enter(struct context *from);
void context_switch(struct context *from, struct context *to);
void context_leave(struct context *from, struct context *to);

/* While a stack is shown, the leak checker takes what it points to as being in use. */
void context_show_stack(const void *stack, size_t stack_size, bool is_shown);
