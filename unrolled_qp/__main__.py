from unrolled_qp.cli import main

main()
