/* Each emulated board has 4 MB of RAM at address zero, into which QEMU loads the image. */
ENTRY(reset)
SECTIONS
{
    .text 0 : { KEEP(*(.vectors)) *(.text*) *(.rodata*) }
    .ARM.exidx : { *(.ARM.exidx*) }
    .data ALIGN(4096) : { *(.data*) }
    .bss : { *(.bss*) *(COMMON) }
    stack_top = 0x3f0000;
}
