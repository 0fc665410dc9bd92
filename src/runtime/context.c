/*
 * context.c: the stack switch.
 *
 * On x86-64 it saves six registers and makes no system call. Other machines use swapcontext(),
 * which is correct but sets the signal mask each time.
 */
#include "runtime/context.h"

#ifdef __SANITIZE_ADDRESS__
#include <sanitizer/asan_interface.h>
#include <sanitizer/lsan_interface.h>
#else
#define ASAN_UNPOISON_MEMORY_REGION(address, size)
#endif

#ifdef PORTABLE_CONTEXT

static void prepare_stack(struct context *context, void *stack, void (*entry)(void))
{
    getcontext(&context->machine);
    context->machine.uc_stack = (stack_t){.ss_sp = stack, .ss_size = context->stack_size};
    makecontext(&context->machine, entry, 0);
}

static void switch_stack(struct context *from, struct context *to)
{
    swapcontext(&from->machine, &to->machine);
}

#else

void context_swap_stack(void **save, void *load);

__asm__(".pushsection .text\n"
        ".globl context_swap_stack\n"
        ".hidden context_swap_stack\n"
        ".type context_swap_stack, @function\n"
        "context_swap_stack:\n"
        "  push %rbp; push %rbx; push %r12; push %r13; push %r14; push %r15\n"
        "  mov %rsp, (%rdi)\n"
        "  mov %rsi, %rsp\n"
        "  pop %r15; pop %r14; pop %r13; pop %r12; pop %rbx; pop %rbp\n"
        "  ret\n"
        ".size context_swap_stack, . - context_swap_stack\n"
        ".popsection\n");

static void prepare_stack(struct context *context, void *stack, void (*entry)(void))
{
    uintptr_t *top = (uintptr_t *)((char *)stack + context->stack_size);

    *--top = 0; /* a return address that ends backtraces */
    *--top = (uintptr_t)entry;
    for (int saved_register = 0; saved_register < 6; saved_register++)
        *--top = 0;
    context->stack_pointer = top;
}

static void switch_stack(struct context *from, struct context *to)
{
    context_swap_stack(&from->stack_pointer, to->stack_pointer);
}

#endif

void context_init(struct context *context, void *stack, size_t stack_size, void (*entry)(void))
{
    ASAN_UNPOISON_MEMORY_REGION(stack, stack_size);
    context->stack = stack;
    context->stack_size = stack_size;
    prepare_stack(context, stack, entry);
}

void context_enter(struct context *from)
{
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_finish_switch_fiber(NULL, &from->stack, &from->stack_size);
#endif
}

void context_switch(struct context *from, struct context *to)
{
#ifdef __SANITIZE_ADDRESS__
    void *fake_stack;

    __sanitizer_start_switch_fiber(&fake_stack, to->stack, to->stack_size);
    switch_stack(from, to);
    __sanitizer_finish_switch_fiber(fake_stack, NULL, NULL);
#else
    switch_stack(from, to);
#endif
}

void context_leave(struct context *from, struct context *to)
{
#ifdef __SANITIZE_ADDRESS__
    __sanitizer_start_switch_fiber(NULL, to->stack, to->stack_size);
#endif
    switch_stack(from, to);
}

void context_show_stack(const void *stack, size_t stack_size, bool is_shown)
{
#ifdef __SANITIZE_ADDRESS__
    (is_shown ? __lsan_register_root_region : __lsan_unregister_root_region)(stack, stack_size);
#endif
}
