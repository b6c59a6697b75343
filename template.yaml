AWSTemplateFormatVersion: "2010-09-09"
Transform: AWS::Serverless-2016-10-31
Description: sgc - a fleet of Lambda workers that compute coded PyTorch gradients

Parameters:
  MemorySize:
    Type: Number
    Default: 2048
    MinValue: 1024
    MaxValue: 10240
    Description: Each worker's memory in MB. One vCPU comes at 1769, and new accounts stop at 3008.
  ScratchSize:
    Type: Number
    Default: 2048
    MinValue: 1024
    MaxValue: 10240
    Description: Each worker's /tmp in MB. The layer takes 850, and the rest holds the data. 1024 counts as 2048.
  Runtime:
    Type: String
    Default: python3.13
    AllowedValues: [python3.12, python3.13, python3.14]
    Description: The workers' Python. Code from a notebook or a script's own classes needs the same version as the master.
  UseEfs:
    Type: String
    Default: "true"
    AllowedValues: ["true", "false"]
    Description: Puts the workers in a private VPC with EFS. Without it, they can reach the internet.
  Packages:
    Type: String
    Default: ""
    Description: Records the packages that `sgc deploy --with` has added to the layer, for the next deployment.
  ReadBucketArns:
    Type: String
    Default: ""
    Description: The ARNs of your own buckets that workers may read, and of their objects. `sgc deploy --read-bucket` sets it.
  MasterMemorySize:
    Type: Number
    Default: 3008
    MinValue: 1024
    MaxValue: 10240
    Description: The memory in MB of the master of a detached run. New accounts stop at 3008.
  LogRetentionDays:
    Type: Number
    Default: 14
    AllowedValues: [1, 3, 5, 7, 14, 30, 60, 90, 180, 365]
  CreateMaster:
    Type: String
    Default: "false"
    AllowedValues: ["true", "false"]
    Description: Adds an instance in the VPC with EFS mounted. It is billed for as long as it runs.
  MasterInstanceType:
    Type: String
    Default: c6i.xlarge
    Description: Any x86_64 type. An account on the free plan can use m7i-flex.large.

Rules:
  TheInstanceNeedsTheVpc:
    RuleCondition: !Equals [!Ref CreateMaster, "true"]
    Assertions:
      - Assert: !Equals [!Ref UseEfs, "true"]
        AssertDescription: CreateMaster=true needs UseEfs=true, because the instance is in the VPC.

Conditions:
  WithEfs: !Equals [!Ref UseEfs, "true"]
  WithMaster: !And [!Condition WithEfs, !Equals [!Ref CreateMaster, "true"]]
  ReadsBuckets: !Not [!Equals [!Ref ReadBucketArns, ""]]
  # An update keeps a stack's parameters. The first release's default leaves 174 MB for data, so it counts as 2048.
  HasFirstScratchDefault: !Equals [!Ref ScratchSize, "1024"]

Resources:
  # The worker

  Worker:
    Type: AWS::Serverless::Function
    Properties:
      Description: Computes weighted sums of gradients
      CodeUri: functions/worker/
      Handler: sgc_worker.handler.handler
      Runtime: !Ref Runtime
      Architectures: [x86_64]
      MemorySize: !Ref MemorySize
      EphemeralStorage:
        Size: !If [HasFirstScratchDefault, 2048, !Ref ScratchSize]
      # This is Lambda's limit. Each call carries its own deadline, which --call-timeout bounds.
      Timeout: 900
      Layers: [!Ref PyTorchLayer]
      Role: !GetAtt WorkerRole.Arn
      LoggingConfig:
        LogGroup: !Ref WorkerLogs
      # Empty lists take a function out of its VPC. Leaving the properties out would change nothing.
      VpcConfig:
        SubnetIds: !If [WithEfs, [!Ref SubnetA, !Ref SubnetB], []]
        SecurityGroupIds: !If [WithEfs, [!Ref ClientSecurityGroup], []]
      FileSystemConfigs: !If
        - WithEfs
        - - Arn: !GetAtt AccessPoint.Arn
            LocalMountPath: /mnt/sgc
        - !Ref AWS::NoValue
      Environment:
        Variables:
          SGC_STORE: !Sub s3://${Bucket}
          SGC_MOUNT: !If [WithEfs, /mnt/sgc, ""]
          # Nothing reads this. It makes the function wait for the mount targets, and DependsOn takes no condition.
          SGC_MOUNT_TARGETS: !If [WithEfs, !Sub "${MountTargetA} ${MountTargetB}", ""]
          OMP_NUM_THREADS: "1"
          # Left alone, glibc hands each large tensor back to the kernel, and pays for its pages again.
          MALLOC_MMAP_THRESHOLD_: "33554432"
          MALLOC_TRIM_THRESHOLD_: "268435456"

  PyTorchLayer:
    Type: AWS::Serverless::LayerVersion
    Properties:
      Description: PyTorch and the functions' other packages, as archives
      ContentUri: layers/pytorch/
      CompatibleRuntimes: [!Ref Runtime]
      CompatibleArchitectures: [x86_64]
      RetentionPolicy: Delete
    Metadata:
      BuildMethod: makefile
      BuildArchitecture: x86_64

  WorkerLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  WorkerRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: lambda.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: worker
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt WorkerLogs.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource:
                  - !Sub ${Bucket.Arn}/code/*
                  - !Sub ${Bucket.Arn}/data/*
                  - !Sub ${Bucket.Arn}/runs/*
                  - !Sub ${Bucket.Arn}/detached/attempts/*
              - Effect: Allow
                Action: s3:PutObject
                Resource:
                  - !Sub ${Bucket.Arn}/runs/*/results/*
                  - !Sub ${Bucket.Arn}/detached/attempts/*/results/*
              # Without it S3 answers 403 for a missing key, and a finished run would look like an outage.
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn

  # A detached master builds the user's models too, so it reads their files.
  ReadBucketsPolicy:
    Type: AWS::IAM::Policy
    Condition: ReadsBuckets
    Properties:
      Roles: [!Ref WorkerRole, !Ref MasterFunctionRole, !If [WithMaster, !Ref MasterRole, !Ref AWS::NoValue]]
      PolicyName: read-buckets
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [s3:GetObject, s3:ListBucket]
            Resource: !Split [",", !Ref ReadBucketArns]

  WorkerVpcPolicy:
    Type: AWS::IAM::Policy
    Condition: WithEfs
    Properties:
      Roles: [!Ref WorkerRole]
      PolicyName: vpc
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: [elasticfilesystem:ClientMount, elasticfilesystem:ClientWrite]
            Resource: !Sub arn:${AWS::Partition}:elasticfilesystem:${AWS::Region}:${AWS::AccountId}:file-system/${FileSystem}
            Condition:
              StringEquals:
                elasticfilesystem:AccessPointArn: !GetAtt AccessPoint.Arn
          # Lambda needs these, on every resource, to attach the function to the VPC.
          - Effect: Allow
            Action:
              - ec2:AssignPrivateIpAddresses
              - ec2:CreateNetworkInterface
              - ec2:DeleteNetworkInterface
              - ec2:DescribeNetworkInterfaces
              - ec2:DescribeSubnets
              - ec2:UnassignPrivateIpAddresses
            Resource: "*"
          # The code inside the function, which includes users' models, gets none of them.
          - Effect: Deny
            Action: ec2:*
            Resource: "*"
            Condition:
              ArnLike:
                lambda:SourceFunctionArn: !Sub arn:${AWS::Partition}:lambda:${AWS::Region}:${AWS::AccountId}:function:*

  # Storage

  Bucket:
    Type: AWS::S3::Bucket
    Properties:
      BucketEncryption:
        ServerSideEncryptionConfiguration:
          - ServerSideEncryptionByDefault:
              SSEAlgorithm: AES256
      PublicAccessBlockConfiguration:
        BlockPublicAcls: true
        BlockPublicPolicy: true
        IgnorePublicAcls: true
        RestrictPublicBuckets: true
      # Nothing under detached/ expires. `sgc clean` deletes a detached run once somebody has pulled it.
      LifecycleConfiguration:
        Rules:
          - {Id: runs, Status: Enabled, Prefix: runs/, ExpirationInDays: 14}
          - {Id: code, Status: Enabled, Prefix: code/, ExpirationInDays: 30}
          - {Id: data, Status: Enabled, Prefix: data/, ExpirationInDays: 30}
          - {Id: uploads, Status: Enabled, AbortIncompleteMultipartUpload: {DaysAfterInitiation: 1}}

  BucketPolicy:
    Type: AWS::S3::BucketPolicy
    Properties:
      Bucket: !Ref Bucket
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Deny
            Principal: "*"
            Action: s3:*
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
            Condition:
              Bool:
                aws:SecureTransport: "false"

  FileSystem:
    Type: AWS::EFS::FileSystem
    Condition: WithEfs
    Properties:
      Encrypted: true
      ThroughputMode: elastic
      LifecyclePolicies:
        - TransitionToIA: AFTER_7_DAYS
        - TransitionToPrimaryStorageClass: AFTER_1_ACCESS

  AccessPoint:
    Type: AWS::EFS::AccessPoint
    Condition: WithEfs
    Properties:
      FileSystemId: !Ref FileSystem
      PosixUser: {Uid: "1000", Gid: "1000"}
      RootDirectory:
        Path: /sgc
        CreationInfo: {OwnerUid: "1000", OwnerGid: "1000", Permissions: "0777"}

  MountTargetA:
    Type: AWS::EFS::MountTarget
    Condition: WithEfs
    Properties:
      FileSystemId: !Ref FileSystem
      SubnetId: !Ref SubnetA
      SecurityGroups: [!Ref FileSystemSecurityGroup]

  MountTargetB:
    Type: AWS::EFS::MountTarget
    Condition: WithEfs
    Properties:
      FileSystemId: !Ref FileSystem
      SubnetId: !Ref SubnetB
      SecurityGroups: [!Ref FileSystemSecurityGroup]

  # The network: the workers' only route out leads to S3 in this region

  Vpc:
    Type: AWS::EC2::VPC
    Condition: WithEfs
    Properties:
      CidrBlock: 10.42.0.0/16
      EnableDnsSupport: true
      EnableDnsHostnames: true

  SubnetA:
    Type: AWS::EC2::Subnet
    Condition: WithEfs
    Properties:
      VpcId: !Ref Vpc
      CidrBlock: 10.42.0.0/20
      AvailabilityZone: !Select [0, !GetAZs ""]

  SubnetB:
    Type: AWS::EC2::Subnet
    Condition: WithEfs
    Properties:
      VpcId: !Ref Vpc
      CidrBlock: 10.42.16.0/20
      AvailabilityZone: !Select [1, !GetAZs ""]

  PrivateRoutes:
    Type: AWS::EC2::RouteTable
    Condition: WithEfs
    Properties:
      VpcId: !Ref Vpc

  SubnetARoutes:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Condition: WithEfs
    Properties:
      SubnetId: !Ref SubnetA
      RouteTableId: !Ref PrivateRoutes

  SubnetBRoutes:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Condition: WithEfs
    Properties:
      SubnetId: !Ref SubnetB
      RouteTableId: !Ref PrivateRoutes

  S3Endpoint:
    Type: AWS::EC2::VPCEndpoint
    Condition: WithEfs
    Properties:
      VpcId: !Ref Vpc
      VpcEndpointType: Gateway
      ServiceName: !Sub com.amazonaws.${AWS::Region}.s3
      RouteTableIds: [!Ref PrivateRoutes]
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal: "*"
            Action: [s3:GetObject, s3:ListBucket, s3:PutObject]
            Resource: [!GetAtt Bucket.Arn, !Sub "${Bucket.Arn}/*"]
          - !If
            - ReadsBuckets
            - Effect: Allow
              Principal: "*"
              Action: s3:GetObject
              Resource: !Split [",", !Ref ReadBucketArns]
            - !Ref AWS::NoValue

  ClientSecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Condition: WithEfs
    # Lambda needs the policy before the worker joins this group, and until it has released its network interfaces.
    DependsOn: WorkerVpcPolicy
    Properties:
      GroupDescription: Workers and the master. Nothing may connect to them.
      VpcId: !Ref Vpc
      SecurityGroupEgress:
        - {IpProtocol: tcp, FromPort: 2049, ToPort: 2049, CidrIp: 10.42.0.0/16, Description: EFS}
        - {IpProtocol: tcp, FromPort: 443, ToPort: 443, CidrIp: 0.0.0.0/0, Description: Wherever a route leads}

  FileSystemSecurityGroup:
    Type: AWS::EC2::SecurityGroup
    Condition: WithEfs
    Properties:
      GroupDescription: NFS from workers and the master
      VpcId: !Ref Vpc
      SecurityGroupIngress:
        - {IpProtocol: tcp, FromPort: 2049, ToPort: 2049, SourceSecurityGroupId: !Ref ClientSecurityGroup}

  # The master of a detached run

  MasterFunction:
    Type: AWS::Serverless::Function
    Properties:
      Description: Drives a detached run until its time is nearly up
      CodeUri: functions/master/
      Handler: sgc_master.handler.handler
      Runtime: !Ref Runtime
      Architectures: [x86_64]
      MemorySize: !Ref MasterMemorySize
      EphemeralStorage:
        Size: 10240
      Timeout: 900
      Layers: [!Ref PyTorchLayer]
      Role: !GetAtt MasterFunctionRole.Arn
      LoggingConfig:
        LogGroup: !Ref MasterFunctionLogs
      Environment:
        Variables:
          SGC_STORE: !Sub s3://${Bucket}
          SGC_WORKER: !Ref Worker
          OMP_NUM_THREADS: "1"
    Metadata:
      BuildMethod: makefile
      WorkingDirectory: .

  MasterFunctionLogs:
    Type: AWS::Logs::LogGroup
    Properties:
      RetentionInDays: !Ref LogRetentionDays

  MasterFunctionRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: lambda.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: master
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: [logs:CreateLogStream, logs:PutLogEvents]
                Resource: !GetAtt MasterFunctionLogs.Arn
              - Effect: Allow
                Action: lambda:InvokeFunction
                Resource: !GetAtt Worker.Arn
              - Effect: Allow
                Action: s3:GetObject
                Resource:
                  - !Sub ${Bucket.Arn}/detached/*
                  - !Sub ${Bucket.Arn}/runs/sharing.json
              # It may not change a run's plan, or the copy of the code that it runs itself, in detached/inputs/.
              - Effect: Allow
                Action: s3:PutObject
                Resource:
                  - !Sub ${Bucket.Arn}/code/*
                  - !Sub ${Bucket.Arn}/data/*
                  - !Sub ${Bucket.Arn}/detached/records/*
              - Effect: Allow
                Action: [s3:DeleteObject, s3:PutObject]
                Resource:
                  - !Sub ${Bucket.Arn}/detached/attempts/*
                  - !Sub ${Bucket.Arn}/detached/folders/*
                  - !Sub ${Bucket.Arn}/runs/sharing.json
              - Effect: Allow
                Action: s3:ListBucket
                Resource: !GetAtt Bucket.Arn
              - Effect: Allow
                Action: cloudwatch:PutMetricData
                Resource: "*"
                Condition:
                  StringEquals:
                    cloudwatch:namespace: SGC

  # The master answers "drive" when it hands over, "wait" when another master has the run, and "end".
  # After a failure it is called with the error, which it writes down. It ends a run that keeps failing.
  # A function that has been idle for weeks is inactive, and takes minutes to come back.
  MasterLoop:
    Type: AWS::StepFunctions::StateMachine
    Properties:
      RoleArn: !GetAtt MasterLoopRole.Arn
      DefinitionString: !Sub |
        {"StartAt": "Drive", "States": {
          "Drive": {
            "Type": "Task", "Resource": "${MasterFunction.Arn}", "TimeoutSeconds": 960,
            "Parameters": {"run.$": "$.run", "launch.$": "$.launch"},
            "ResultPath": "$.answer",
            "Retry": [{"ErrorEquals": ["Lambda.TooManyRequestsException"],
                       "IntervalSeconds": 1, "BackoffRate": 1.5, "MaxAttempts": 18},
                      {"ErrorEquals": ["Lambda.ResourceNotReadyException", "Lambda.ResourceConflictException",
                                       "Lambda.CodeArtifactUserPendingException"],
                       "IntervalSeconds": 5, "BackoffRate": 1.5, "MaxAttempts": 11}],
            "Catch": [{"ErrorEquals": ["States.ALL"], "ResultPath": "$.error", "Next": "LetTheLeaseExpire"}],
            "Next": "WhatNext"},
          "LetTheLeaseExpire": {"Type": "Wait", "Seconds": 5, "Next": "NoteFailure"},
          "NoteFailure": {
            "Type": "Task", "Resource": "${MasterFunction.Arn}", "TimeoutSeconds": 960,
            "Parameters": {"run.$": "$.run", "launch.$": "$.launch", "error.$": "$.error"},
            "ResultPath": "$.answer",
            "Retry": [{"ErrorEquals": ["BucketUnreachableError", "Lambda.TooManyRequestsException", "Lambda.ServiceException"],
                       "IntervalSeconds": 20, "BackoffRate": 2, "MaxAttempts": 5},
                      {"ErrorEquals": ["Lambda.ResourceNotReadyException", "Lambda.ResourceConflictException",
                                       "Lambda.CodeArtifactUserPendingException"],
                       "IntervalSeconds": 5, "BackoffRate": 1.5, "MaxAttempts": 11},
                      {"ErrorEquals": ["States.ALL"], "IntervalSeconds": 2, "BackoffRate": 2, "MaxAttempts": 2}],
            "Next": "WhatNext"},
          "WhatNext": {
            "Type": "Choice", "Default": "End", "Choices": [
              {"Variable": "$.answer.next", "StringEquals": "drive", "Next": "Drive"},
              {"Variable": "$.answer.next", "StringEquals": "wait", "Next": "WaitForTheOtherMaster"}]},
          "WaitForTheOtherMaster": {"Type": "Wait", "Seconds": 10, "Next": "Drive"},
          "End": {"Type": "Succeed"}}}

  MasterLoopRole:
    Type: AWS::IAM::Role
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: states.amazonaws.com
            Action: sts:AssumeRole
      Policies:
        - PolicyName: loop
          PolicyDocument:
            Version: "2012-10-17"
            Statement:
              - Effect: Allow
                Action: lambda:InvokeFunction
                Resource: !GetAtt MasterFunction.Arn

  # The user's own machine, or an instance in the VPC

  MasterPolicy:
    Type: AWS::IAM::ManagedPolicy
    Properties:
      Description: What an sgc master needs
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: cloudformation:DescribeStacks
            Resource: !Ref AWS::StackId
          - Effect: Allow
            Action: [lambda:GetFunctionConcurrency, lambda:InvokeFunction]
            Resource: !GetAtt Worker.Arn
          - Effect: Allow
            Action: lambda:InvokeFunction
            Resource: !GetAtt MasterFunction.Arn
          - Effect: Allow
            Action: states:StartExecution
            Resource: !Ref MasterLoop
          - Effect: Allow
            Action: states:DescribeExecution
            Resource: !Sub arn:${AWS::Partition}:states:${AWS::Region}:${AWS::AccountId}:execution:${MasterLoop.Name}:*
          - Effect: Allow
            Action: lambda:GetAccountSettings
            Resource: "*"
          - Effect: Allow
            Action: [s3:AbortMultipartUpload, s3:DeleteObject, s3:GetObject, s3:PutObject]
            Resource:
              - !Sub ${Bucket.Arn}/code/*
              - !Sub ${Bucket.Arn}/data/*
              - !Sub ${Bucket.Arn}/runs/*
              - !Sub ${Bucket.Arn}/detached/*
          - Effect: Allow
            Action: s3:ListBucket
            Resource: !GetAtt Bucket.Arn
          - Effect: Allow
            Action: cloudwatch:PutMetricData
            Resource: "*"
            Condition:
              StringEquals:
                cloudwatch:namespace: SGC
          - Effect: Allow
            Action: [elasticfilesystem:ClientMount, elasticfilesystem:ClientWrite]
            Resource: !Sub
              - arn:${AWS::Partition}:elasticfilesystem:${AWS::Region}:${AWS::AccountId}:file-system/${FileSystemId}
              - FileSystemId: !If [WithEfs, !Ref FileSystem, none]

  MasterRole:
    Type: AWS::IAM::Role
    Condition: WithMaster
    Properties:
      AssumeRolePolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Principal:
              Service: ec2.amazonaws.com
            Action: sts:AssumeRole
      ManagedPolicyArns:
        - !Ref MasterPolicy
        - !Sub arn:${AWS::Partition}:iam::aws:policy/AmazonSSMManagedInstanceCore

  MasterSignalPolicy:
    Type: AWS::IAM::RolePolicy
    Condition: WithMaster
    Properties:
      RoleName: !Ref MasterRole
      PolicyName: report-boot
      PolicyDocument:
        Version: "2012-10-17"
        Statement:
          - Effect: Allow
            Action: cloudformation:SignalResource
            Resource: !Ref AWS::StackId

  MasterProfile:
    Type: AWS::IAM::InstanceProfile
    Condition: WithMaster
    Properties:
      Roles: [!Ref MasterRole]

  InternetGateway:
    Type: AWS::EC2::InternetGateway
    Condition: WithMaster

  InternetAttachment:
    Type: AWS::EC2::VPCGatewayAttachment
    Condition: WithMaster
    Properties:
      VpcId: !Ref Vpc
      InternetGatewayId: !Ref InternetGateway

  MasterSubnet:
    Type: AWS::EC2::Subnet
    Condition: WithMaster
    Properties:
      VpcId: !Ref Vpc
      CidrBlock: 10.42.32.0/24
      AvailabilityZone: !Select [0, !GetAZs ""]
      MapPublicIpOnLaunch: true

  MasterRoutes:
    Type: AWS::EC2::RouteTable
    Condition: WithMaster
    Properties:
      VpcId: !Ref Vpc

  MasterRoute:
    Type: AWS::EC2::Route
    Condition: WithMaster
    DependsOn: InternetAttachment
    Properties:
      RouteTableId: !Ref MasterRoutes
      DestinationCidrBlock: 0.0.0.0/0
      GatewayId: !Ref InternetGateway

  MasterSubnetRoutes:
    Type: AWS::EC2::SubnetRouteTableAssociation
    Condition: WithMaster
    Properties:
      SubnetId: !Ref MasterSubnet
      RouteTableId: !Ref MasterRoutes

  # EC2 looks the image up once, at the launch. CloudFormation would look it up at every update, and
  # replace the instance and its disk whenever there is a newer one.
  MasterImage:
    Type: AWS::EC2::LaunchTemplate
    Condition: WithMaster
    Properties:
      LaunchTemplateData:
        ImageId: resolve:ssm:/aws/service/ami-amazon-linux-latest/al2023-ami-kernel-default-x86_64

  Master:
    Type: AWS::EC2::Instance
    Condition: WithMaster
    DependsOn: [MasterRoute, MasterSubnetRoutes, MasterSignalPolicy]
    CreationPolicy:
      ResourceSignal:
        Timeout: PT20M
    Properties:
      LaunchTemplate:
        LaunchTemplateId: !Ref MasterImage
        Version: "1"
      InstanceType: !Ref MasterInstanceType
      IamInstanceProfile: !Ref MasterProfile
      SubnetId: !Ref MasterSubnet
      SecurityGroupIds: [!Ref ClientSecurityGroup]
      BlockDeviceMappings:
        - DeviceName: /dev/xvda
          Ebs: {VolumeSize: 30, VolumeType: gp3, Encrypted: true}
      UserData:
        Fn::Base64: !Sub |
          #!/bin/bash
          set -eu
          retry() { for attempt in $(seq 30); do "$@" && return; sleep 10; done; return 1; }
          report() {
            status=$([ "$?" = 0 ] && echo SUCCESS || echo FAILURE)
            retry aws cloudformation signal-resource --region ${AWS::Region} --stack-name ${AWS::StackName} \
              --logical-resource-id Master --unique-id "$(cat /var/lib/cloud/data/instance-id)" --status "$status"
          }
          trap report EXIT
          # The SSM agent may hold dnf's lock.
          retry dnf install -y amazon-efs-utils git make python3.11
          cat > /etc/profile.d/sgc.sh <<'END'
          export AWS_DEFAULT_REGION=${AWS::Region}
          if mountpoint -q /mnt/sgc; then export SGC_MOUNT=/mnt/sgc; else echo "EFS is not mounted: sudo mount /mnt/sgc" >&2; fi
          END
          mkdir -p /mnt/sgc
          options=_netdev,tls,iam,accesspoint=${AccessPoint},mounttargetip=${MountTargetA.IpAddress}
          echo "${FileSystem}:/ /mnt/sgc efs $options 0 0" >> /etc/fstab
          retry mount /mnt/sgc

  Dashboard:
    Type: AWS::CloudWatch::Dashboard
    Properties:
      DashboardName: !Sub ${AWS::StackName}-${AWS::Region}
      DashboardBody: !Sub
        - |
          {"start": "-PT1H", "widgets": [
            {"type": "metric", "width": 8, "height": 4, "properties": {
              "title": "Best validation score", "region": "${AWS::Region}", "period": 60, "view": "singleValue", "sparkline": true, "metrics": [
                ["SGC", "BestScore", "FunctionName", "${Worker}", {"stat": "Average", "label": "by the run's metric"}]]}},
            {"type": "metric", "width": 8, "height": 4, "properties": {
              "title": "Models done", "region": "${AWS::Region}", "period": 60, "view": "singleValue", "sparkline": true, "metrics": [
                ["SGC", "ModelsDone", "FunctionName", "${Worker}", {"stat": "Maximum", "label": "finished or stopped"}]]}},
            {"type": "metric", "width": 8, "height": 4, "properties": {
              "title": "Dollars so far", "region": "${AWS::Region}", "period": 60, "view": "singleValue", "sparkline": true, "metrics": [
                ["SGC", "RunDollars", "FunctionName", "${Worker}", {"stat": "Maximum", "label": "the run's estimate"}]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Loss, over all models", "region": "${AWS::Region}", "period": 60, "metrics": [
                ["SGC", "Loss", "FunctionName", "${Worker}", {"stat": "Minimum", "label": "lowest"}],
                ["SGC", "Loss", "FunctionName", "${Worker}", {"stat": "Average", "label": "mean"}],
                ["SGC", "HeldOutLoss", "FunctionName", "${Worker}", {"stat": "Minimum", "label": "validation, lowest"}]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Round, step and segment time", "region": "${AWS::Region}", "period": 60, "metrics": [
                ["SGC", "RoundSeconds", "FunctionName", "${Worker}", {"stat": "Average", "label": "round, mean"}],
                ["SGC", "RoundSeconds", "FunctionName", "${Worker}", {"stat": "Maximum", "label": "round, longest"}],
                ["SGC", "JobSeconds", "FunctionName", "${Worker}", {"stat": "Average", "label": "step, mean"}],
                ["SGC", "LegSeconds", "FunctionName", "${Worker}", {"stat": "Average", "label": "segment, mean", "yAxis": "right"}]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Stragglers and wait-outs", "region": "${AWS::Region}", "period": 60, "metrics": [
                ["SGC", "Stragglers", "FunctionName", "${Worker}", {"stat": "Average", "label": "stragglers a round"}],
                ["SGC", "WaitOuts", "FunctionName", "${Worker}", {"stat": "Sum", "label": "wait-outs"}]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Worker duration", "region": "${AWS::Region}", "period": 60, "metrics": [
                ["AWS/Lambda", "Duration", "FunctionName", "${Worker}", {"stat": "p50", "label": "p50"}],
                ["AWS/Lambda", "Duration", "FunctionName", "${Worker}", {"stat": "p95", "label": "p95"}],
                ["AWS/Lambda", "Duration", "FunctionName", "${Worker}", {"stat": "p99", "label": "p99"}],
                ["SGC", "ComputeSeconds", "FunctionName", "${Worker}", {"stat": "p50", "label": "compute, p50", "yAxis": "right"}]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Cancellations", "region": "${AWS::Region}", "period": 60, "stat": "Sum", "metrics": [
                ["SGC", "Cancellations", "FunctionName", "${Worker}", {"label": "by the master"}],
                ["SGC", "TasksStopped", "FunctionName", "${Worker}", {"label": "stopped early"}]]}},
            {"type": "metric", "width": 8, "height": 6, "properties": {
              "title": "Concurrency and cold starts", "region": "${AWS::Region}", "period": 60, "metrics": [
                ["AWS/Lambda", "ConcurrentExecutions", "FunctionName", "${Worker}", {"stat": "Maximum"}],
                ["SGC", "ColdStarts", "FunctionName", "${Worker}", {"stat": "Sum"}]]}},
            {"type": "metric", "width": 12, "height": 6, "properties": {
              "title": "Errors and throttles", "region": "${AWS::Region}", "period": 60, "stat": "Sum", "metrics": [
                ["AWS/Lambda", "Errors", "FunctionName", "${Worker}"],
                ["AWS/Lambda", "Throttles", "FunctionName", "${Worker}"],
                ["SGC", "FailedCalls", "FunctionName", "${Worker}", {"label": "failed, as the master saw it"}]]}},
            {"type": "metric", "width": 12, "height": 6, "properties": {
              "title": "${EfsTitle}", "region": "${AWS::Region}", "period": 60, "stat": "Sum", "metrics": [
                ["AWS/EFS", "DataReadIOBytes", "FileSystemId", "${FileSystemId}"],
                ["AWS/EFS", "DataWriteIOBytes", "FileSystemId", "${FileSystemId}"]]}},
            {"type": "metric", "width": 12, "height": 6, "properties": {
              "title": "Detached masters", "region": "${AWS::Region}", "period": 60, "stat": "Sum", "metrics": [
                ["AWS/Lambda", "ConcurrentExecutions", "FunctionName", "${MasterFunction}", {"stat": "Maximum", "label": "running"}],
                ["AWS/Lambda", "Invocations", "FunctionName", "${MasterFunction}", {"label": "calls"}],
                ["AWS/Lambda", "Errors", "FunctionName", "${MasterFunction}", {"label": "failed calls"}],
                ["AWS/States", "ExecutionsFailed", "StateMachineArn", "${MasterLoop}", {"label": "runs whose master cannot start"}]]}},
            {"type": "log", "width": 12, "height": 6, "properties": {
              "title": "The detached masters' latest errors", "region": "${AWS::Region}", "view": "table",
              "query": "SOURCE '${MasterFunctionLogs}' | filter level = 'ERROR' or @message like /Status: (error|timeout)/ | fields @timestamp, run, coalesce(error, @message) as what | sort @timestamp desc | limit 20"}},
            {"type": "log", "width": 24, "height": 6, "properties": {
              "title": "The workers' latest errors", "region": "${AWS::Region}", "view": "table",
              "query": "SOURCE '${WorkerLogs}' | filter level = 'ERROR' or @message like /Status: (error|timeout)/ | fields @timestamp, coalesce(error, @message) as what, session, task | sort @timestamp desc | limit 20"}}
          ]}
        - FileSystemId: !If [WithEfs, !Ref FileSystem, none]
          EfsTitle: !If [WithEfs, EFS traffic, "EFS traffic: this stack has no EFS"]

Outputs:
  FunctionName:
    Value: !Ref Worker
  Store:
    Value: !Sub s3://${Bucket}
  MasterFunctionName:
    Value: !Ref MasterFunction
  StateMachineArn:
    Value: !Ref MasterLoop
  MasterPolicyArn:
    Description: Attach it to whoever runs `sgc train`
    Value: !Ref MasterPolicy
  DashboardUrl:
    Value: !Sub https://${AWS::Region}.console.aws.amazon.com/cloudwatch/home?region=${AWS::Region}#dashboards/dashboard/${Dashboard}
  AddedPackages:
    Value: !Sub "[${Packages}]"
  MasterSession:
    Condition: WithMaster
    Description: Opens a shell on the master
    Value: !Sub aws ssm start-session --region ${AWS::Region} --target ${Master}
