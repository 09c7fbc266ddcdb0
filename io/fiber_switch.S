/*
 * void lm_stack_switch(void **save, void *resume)
 *	Pushes the registers that a call must preserve, stores the stack pointer in *save, and pops
 *	the same from resume. Signal masks and floating-point modes are the thread's, and stay.
 *
 * void *lm_stack_prepare(void *top, void (*fn)(void *), void *arg)
 *	Lays out a frame below top that, once resumed, calls fn(arg). Returns its stack pointer.
 */
#define FUNCTION(name) .globl name; .hidden name; .type name, %function; .p2align 4; name:
#define END(name) .size name, . - name

	.text

#if defined(__x86_64__)

FUNCTION(lm_stack_switch)
	pushq	%rbp
	pushq	%rbx
	pushq	%r12
	pushq	%r13
	pushq	%r14
	pushq	%r15
	movq	%rsp, (%rdi)
	movq	%rsi, %rsp
	popq	%r15
	popq	%r14
	popq	%r13
	popq	%r12
	popq	%rbx
	popq	%rbp
	ret
END(lm_stack_switch)

FUNCTION(lm_stack_prepare)
	leaq	-72(%rdi), %rax
	movq	%rsi, 0(%rax)		/* r15 */
	movq	%rdx, 8(%rax)		/* r14 */
	movq	$0, 40(%rax)		/* rbp ends the chain of frames */
	leaq	first_frame(%rip), %rcx
	movq	%rcx, 48(%rax)
	ret
END(lm_stack_prepare)

first_frame:
	.cfi_startproc
	.cfi_undefined rip
	movq	%r14, %rdi
	call	*%r15
	ud2
	.cfi_endproc

#elif defined(__aarch64__)

FUNCTION(lm_stack_switch)
	sub	sp, sp, #160
	stp	x19, x20, [sp, #0]
	stp	x21, x22, [sp, #16]
	stp	x23, x24, [sp, #32]
	stp	x25, x26, [sp, #48]
	stp	x27, x28, [sp, #64]
	stp	x29, x30, [sp, #80]
	stp	d8, d9, [sp, #96]
	stp	d10, d11, [sp, #112]
	stp	d12, d13, [sp, #128]
	stp	d14, d15, [sp, #144]
	mov	x2, sp
	str	x2, [x0]
	mov	sp, x1
	ldp	x19, x20, [sp, #0]
	ldp	x21, x22, [sp, #16]
	ldp	x23, x24, [sp, #32]
	ldp	x25, x26, [sp, #48]
	ldp	x27, x28, [sp, #64]
	ldp	x29, x30, [sp, #80]
	ldp	d8, d9, [sp, #96]
	ldp	d10, d11, [sp, #112]
	ldp	d12, d13, [sp, #128]
	ldp	d14, d15, [sp, #144]
	add	sp, sp, #160
	ret
END(lm_stack_switch)

FUNCTION(lm_stack_prepare)
	sub	x0, x0, #176
	stp	x1, x2, [x0, #0]	/* x19, x20 */
	adr	x3, first_frame
	stp	xzr, x3, [x0, #80]	/* x29 ends the chain of frames */
	ret
END(lm_stack_prepare)

first_frame:
	.cfi_startproc
	.cfi_undefined x30
	mov	x0, x20
	blr	x19
	brk	#0
	.cfi_endproc

#else
#error "lunmap runs on x86-64 and arm64"
#endif

	.section .note.GNU-stack, "", %progbits
